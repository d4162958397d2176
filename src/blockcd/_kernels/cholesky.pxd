"""A Cholesky factor of the Hessian of some coordinates, which can leave it one at a time."""

from libc.math cimport sqrt
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport drot, dtrsv

from .._regulariser.base cimport Piece
from .._regulariser.prox cimport clip


cdef struct Factor:
    double *R  # upper triangular, by rows
    int stride, size
    Py_ssize_t *members  # the coordinate of each row
    double *descent  # minus the gradient of each
    double *step


cdef inline void solve(Factor *f) noexcept nogil:
    """Set `step` to the Newton step."""
    cdef int one = 1
    memcpy(f.step, f.descent, f.size * sizeof(double))
    dtrsv(b"L", b"N", b"N", &f.size, f.R, &f.stride, f.step, &one)
    dtrsv(b"L", b"T", b"N", &f.size, f.R, &f.stride, f.step, &one)


cdef inline void walk_down(Factor *f, double *x, const Piece *face) noexcept nogil:
    """Each Newton step ends at the optimum or at a wall. The coordinate that met the wall stays there, and leaves.

    Slight damping turns a singular Hessian into a long step along its null space, which is how a support larger
    than the rank sheds coordinates.
    """
    cdef double reach, distance, budget = 1e9  # operations, so that Ctrl-C need not wait
    cdef Py_ssize_t i, j, blocked
    while f.size > 0 and budget > 0:
        solve(f)
        reach, blocked = 1, -1
        for i in range(f.size):
            j = f.members[i]
            distance = (face[j].upper if f.step[i] > 0 else face[j].lower) - x[j]
            if f.step[i] != 0 and distance / f.step[i] < reach:
                reach, blocked = distance / f.step[i], i
        for i in range(f.size):
            j = f.members[i]
            x[j] = clip(x[j] + reach * f.step[i], face[j].lower, face[j].upper)
            f.descent[i] *= 1 - reach
        if blocked < 0:
            return
        j = f.members[blocked]
        x[j] = face[j].upper if f.step[blocked] > 0 else face[j].lower
        remove(f, blocked)
        budget -= 2.0 * f.size * f.size


cdef inline void remove(Factor *f, Py_ssize_t gone) noexcept nogil:
    """Delete a row and its column in O(size^2), with Givens rotations."""
    cdef Py_ssize_t i, first, stride = f.stride
    cdef int count, one = 1
    cdef double *R = f.R
    cdef double a, b, c, s
    for i in range(f.size):
        first = max(i, gone + 1)
        memmove(R + i * stride + first - 1, R + i * stride + first, (f.size - first) * sizeof(double))
    f.size -= 1
    for i in range(gone, f.size):
        a, b = R[i * stride + i], R[(i + 1) * stride + i]
        c, s, count = a / sqrt(a * a + b * b), b / sqrt(a * a + b * b), f.size - i
        drot(&count, R + i * stride + i, &one, R + (i + 1) * stride + i, &one, &c, &s)
        f.members[i], f.descent[i] = f.members[i + 1], f.descent[i + 1]
