from libc.stdint cimport uint64_t

from ..losses.base cimport CompiledLoss
from .products cimport Products
from .smooth cimport Reader, SmoothPart


cdef class RowReader(Reader):
    cdef Products products
    cdef Py_ssize_t n_rows, n_features, n_outputs, span
    cdef const Py_ssize_t[::1] used
    cdef bint shares_reads
    cdef uint64_t *marks  # a bit for each column
    cdef Py_ssize_t *features
    cdef Py_ssize_t *places  # of a column among the `features`
    cdef double **vectors
    cdef double *numbers  # one for each vector and each column of a strip
    cdef double *scratch  # vectors of scores
    cdef object arrays

    cdef Py_ssize_t in_doubt(self, RowPart part) noexcept nogil
    cdef double product_cost(self, RowPart part) noexcept nogil
    cdef bint gains_together(self, void **parts, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t union_of(self, void **parts, Py_ssize_t count, bint only_support) noexcept nogil
    cdef Py_ssize_t left_out(self, void **parts, Py_ssize_t count) noexcept nogil
    cdef void find_scores(self, void **parts, Py_ssize_t count) noexcept nogil
    cdef void find_gradients(self, void **parts, Py_ssize_t count, Py_ssize_t size) noexcept nogil


cdef class RowPart(SmoothPart):
    cdef RowReader reader
    cdef CompiledLoss datafit
    cdef const double *factors
    cdef const double *shifts
    cdef const double *offset
    cdef double *state
    cdef double *frozen_state
    cdef double product_cost

    cdef void start_scores(self, double *z) noexcept nogil
    cdef void give_coefs(self, const Py_ssize_t *features, Py_ssize_t count, double *out) noexcept nogil
    cdef void measure(self, const double *z) noexcept nogil
    cdef void take_products(self, const Py_ssize_t *features, Py_ssize_t count, const double *products) noexcept nogil
    cdef void add_column(self, Py_ssize_t j, double coef, double *out, bint overwrite) noexcept nogil
    cdef void multiply_output(
        self, Py_ssize_t output, const Py_ssize_t *coords, Py_ssize_t size, Py_ssize_t n_vectors, double *out,
        Py_ssize_t stride,
    ) noexcept nogil
