"""Cholesky factorisation, with the one policy for a matrix that is singular or nearly so.

The diagonal is raised by a share of itself, the damping, which does not depend on units. If the factorisation fails,
the damping grows and it is tried again.
"""

import numpy as np

from scipy.linalg.cython_lapack cimport dpotrf

from .._util.buffers cimport entries

cdef double DAMPING_GROWTH = 100  # of the damping, after a failure
cdef double MOST_DAMPING = 2e-5  # a matrix that needs more is indefinite, and not just singular


cdef bint factorise(double *A, int size, double *spare, double damping, bint retry) noexcept nogil:
    """Overwrite the upper triangle of a symmetric A, stored by rows, with its factor. Return whether there is one.

    LAPACK leaves the other triangle alone, so that and the `spare` copy of the diagonal restore A for another try.
    """
    cdef Py_ssize_t a, b
    cdef int info = 0
    for a in range(size):
        spare[a] = A[a * size + a]
    while size:
        for a in range(size):
            A[a * size + a] = spare[a] * (1 + damping)
        dpotrf(b"L", &size, A, &size, &info)
        damping *= DAMPING_GROWTH
        if info == 0 or not (retry and 0 < damping <= MOST_DAMPING):
            break
        for a in range(size):
            for b in range(a + 1, size):
                A[a * size + b] = A[b * size + a]
    return info == 0


def factorise_in_place(double[:, ::1] A, double damping, bint retry):
    room = np.empty(A.shape[0])
    cdef double *spare = entries(room)
    cdef bint found = True
    if A.shape[0]:
        with nogil:
            found = factorise(&A[0, 0], A.shape[0], spare, damping, retry)
    return found
