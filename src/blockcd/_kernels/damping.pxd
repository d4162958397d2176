"""A penalty that levels off leaves flat directions, along which a step would multiply the Hessian's rounding error."""

from .._regulariser.base cimport Regulariser
from .model cimport Model


cdef extern from *:
    const double COLUMNS_DAMPING "1e-10"  # far above that error
    const double GRAM_DAMPING "1e-7"  # there it is also in the gradient, and so builds up along a path


cdef inline double level_damping(Model model, Regulariser R) noexcept nogil:
    """Return the share by which the diagonal of the Hessian is raised against that."""
    if R.convex:
        return 0
    return GRAM_DAMPING if model.is_gram else COLUMNS_DAMPING
