from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int8_t, int16_t, int64_t, uint8_t


cdef extern from "primitives.h" nogil:
    ctypedef struct bcd_line:
        const void *values
        const void *indices
        int64_t size
        double centre, fill

    enum:
        BCD_BUNCH
        BCD_WITH_V
        BCD_WITH_ONE
        BCD_SUMS
        BCD_VECTORS

    ctypedef struct bcd_format:
        double (*dot)(const bcd_line *, const void *, const void *, const bcd_line *) noexcept nogil
        void (*axpy)(const bcd_line *, double, const void *, void *, const bcd_line *) noexcept nogil
        void (*moments)(const bcd_line *, const void *, const void *, double *, const bcd_line *) noexcept nogil
        void (*bunch_dot)(
            const bcd_line *, const void *, const void *, bint, double (*)[BCD_SUMS], const bcd_line *
        ) noexcept nogil
        void (*bunch_axpy)(
            const bcd_line *, const double *, const void *, void *, const bcd_line *
        ) noexcept nogil
        double (*quantise)(const bcd_line *, int16_t *, const bcd_line *) noexcept nogil
        void (*scan_columns)(const bcd_line *, const double *, const double *, bint, double (*)[3]) noexcept nogil
        void (*scan_rows)(const bcd_line *, const void *, const double *, const double *, void *) noexcept nogil
        void (*scan_vectors)(const bcd_line *, const double *, int64_t, int, double (*)[BCD_VECTORS]) noexcept nogil
        void (*tally)(const bcd_line *, double, double, double *, const bcd_line *) noexcept nogil
        void (*dot_panel)(const bcd_line *, const double *, double *) noexcept nogil
        void (*axpy_panel)(const bcd_line *, const double *, double *) noexcept nogil

    enum:
        BCD_PANEL
        BCD_GRAIN
        BCD_PRODUCTS_ROOM
        BCD_BLOCK
        BCD_INTEGER_VECTORS
        BCD_LARGEST_VALUE
        BCD_DENSE_F64
        BCD_DENSE_F32
        BCD_DENSE_I8
        BCD_DENSE_I16
        BCD_PACKED
        BCD_SPARSE_F64_I32
        BCD_SPARSE_F64_I64
        BCD_SPARSE_F32_I32
        BCD_SPARSE_F32_I64

    ctypedef struct bcd_vectors:
        const double *values
        int64_t count, stride

    ctypedef struct bcd_scattered:
        double **starts
        int64_t count

    ctypedef struct bcd_table:
        const char *name
        bcd_format *formats
        void (*sigmoid)(const double *, const double *, double *, int64_t, const void *, int64_t) noexcept nogil
        void (*softplus)(const double *, const double *, double *, double *, double *, int64_t) noexcept nogil
        void (*softmax)(
            const double *, const double *, double *, double *, double *, int64_t, int64_t, int64_t
        ) noexcept nogil
        void (*poisson)(
            const double *, const double *, const double *, double *, double *, double *, int64_t, double
        ) noexcept nogil
        void (*combinations)(
            const bcd_vectors *, const bcd_vectors *, int64_t, double *, int64_t, double *
        ) noexcept nogil
        void (*outer_squares)(const bcd_vectors *, int64_t, double *) noexcept nogil
        void (*products)(
            const bcd_vectors *, const bcd_vectors *, int64_t, int, double *, int64_t, double *
        ) noexcept nogil
        void (*exponentials)(double *, int64_t) noexcept nogil
        void (*logs_of_one_plus)(double *, int64_t) noexcept nogil
        void (*dots)(const bcd_scattered *, const bcd_scattered *, int64_t, double *, int64_t) noexcept nogil
        void (*combine)(const bcd_scattered *, const bcd_scattered *, int64_t, const double *, int64_t) noexcept nogil
        int64_t (*exceeding)(
            const double *, const double *, double, const double *, double, int64_t, ptrdiff_t *
        ) noexcept nogil
        void (*rotate)(double *, const bcd_scattered *, const double *, const double *, int64_t, int64_t) noexcept nogil
        void (*count_codes)(const uint8_t *, int64_t, int64_t *) noexcept nogil
        void (*integer_products)(
            const uint8_t *, const uint8_t *, int64_t, const int8_t *, int, double *, const uint8_t *
        ) noexcept nogil

    const bcd_table *bcd_supported(int i)
