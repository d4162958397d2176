"""Raw memory, for the compiled modules."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer


cdef extern from "primitives.h" nogil:
    void BCD_PREFETCH(const void *address)


cdef inline char *first_byte(array, int layout=PyBUF_C_CONTIGUOUS) except? NULL:
    """The data of an array, which the caller keeps alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, layout)
    cdef char *data = <char *>view.buf
    PyBuffer_Release(&view)
    return data


cdef inline double *entries(array) except? NULL:
    """The same of a float64 array, or NULL for None. It costs a fifth of a typed memoryview."""
    return NULL if array is None else <double *>first_byte(array)


cdef inline Py_ssize_t *indices(array) except? NULL:
    """The same of an array of `np.intp`."""
    return <Py_ssize_t *>first_byte(array)
