"""Rows of the square matrices of a graphical lasso."""

from libc.stddef cimport ptrdiff_t

from ..._util.buffers cimport entries
from ..lines cimport table


cdef struct Penalties:
    const double *values
    Py_ssize_t stride  # 0 if all rows are the same


cdef inline Penalties penalties_in(array) except *:
    """The array is a matrix, or the one row that all variables share."""
    return Penalties(entries(array), len(array) if array.ndim == 2 else 0)


cdef inline const double *row_of(Penalties penalties, Py_ssize_t j) noexcept nogil:
    return penalties.values + j * penalties.stride


cdef inline Py_ssize_t list_above(
    const double *x, double level, const double *limits, Py_ssize_t n, Py_ssize_t *out
) noexcept nogil:
    """List the places at which |x| is above `level` times the limit, and return their number."""
    return table().exceeding(x, x, 0, limits, level, n, <ptrdiff_t *>out)
