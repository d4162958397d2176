from .primitives cimport BCD_BUNCH, BCD_SUMS, bcd_format, bcd_line


cdef struct Call:  # of `bunch_axpy` if it `updates`, and otherwise of `bunch_dot`
    const bcd_format *ops
    bcd_line lines[BCD_BUNCH]
    const char *coming[BCD_BUNCH]  # the values of the next lines
    double factors[BCD_BUNCH]
    char *h
    char *v
    bint updates, own


cdef struct Sums:
    double of[BCD_BUNCH][BCD_SUMS]


cdef struct Signal:
    char margin[128]  # keeps it out of the cache lines of other data
    long value


cdef class Halves:
    cdef Py_ssize_t middle, length, value_bits, item_size
    cdef double credit
    cdef Signal invited, present, posted
    cdef Call call
    cdef Signal done
    cdef Sums second
    cdef Signal margin

    cdef void apply(self, const Call *call, Sums *sums) noexcept nogil
    cdef void share(self, const Call *call, Sums *sums) noexcept nogil
    cdef void perform(self, const Call *call, Py_ssize_t start, Py_ssize_t stop, Sums *sums) noexcept nogil
    cdef void close(self) noexcept nogil
