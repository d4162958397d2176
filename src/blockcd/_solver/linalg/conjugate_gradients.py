"""Newton steps by conjugate gradients, for a Hessian that is too large to factorise."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._util import threads
from ..._util.types import Floats
from .hessian import Hessian
from .null_space import FLAT

ACCURACY = 1e-9  # the factor on the gradient at which they can stand in for a factorisation
MOST_STEPS = 1000  # a system that needs more is too ill-conditioned for them


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    gradient: Floats,
    diagonal: Floats,
    accuracy: float,
    most: int = MOST_STEPS,
    precondition: Callable[[Floats, Floats], Floats] = np.multiply,
) -> Iterator[Floats]:
    """Yield iterates towards the Newton step, until the gradient has shrunk by `accuracy`.

    `precondition` gets the reciprocals of the diagonal, and a vector.
    """
    reciprocals = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    step = np.zeros(len(gradient))
    residual = -gradient
    direction = precondition(reciprocals, residual)
    size = first_size = residual @ direction
    for _ in range(most):
        if not size > accuracy * accuracy * first_size:
            return
        threads.checkpoint()
        image = product(direction)
        curvature = direction @ image
        # A flat direction gets a long but finite step, as in the damped factorisation, and is the last.
        least_curvature = FLAT * (direction * diagonal) @ direction
        length = size / max(curvature, least_curvature)
        step = step + length * direction
        residual = residual - length * image
        yield step
        if curvature < least_curvature:
            return
        scaled = precondition(reciprocals, residual)
        last_size = size
        size = residual @ scaled
        direction = scaled + size / last_size * direction


def last_of(steps: Iterator[Floats], size: int) -> Floats:
    """Return the last iterate, or zeros if there is none."""
    last = np.zeros(size)
    for step in steps:
        last = step
    return last


def newton_step(hessian: Hessian, gradient: Floats, accuracy: float = ACCURACY) -> Floats:
    return last_of(conjugate_gradients(hessian.product, gradient, hessian.diagonal(), accuracy), len(gradient))
