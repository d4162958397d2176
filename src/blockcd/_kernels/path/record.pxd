from .smooth cimport SmoothPart


cdef class Record:
    cdef readonly Py_ssize_t count
    cdef Py_ssize_t n_entries
    cdef Py_ssize_t[::1] coords
    cdef double[::1] values
    cdef Py_ssize_t[:, ::1] counts
    cdef double[:, ::1] measures, intercepts

    cdef int add(
        self, SmoothPart part, double objective, double gap, bint converged, Py_ssize_t passes, Py_ssize_t scans
    ) except -1 nogil
