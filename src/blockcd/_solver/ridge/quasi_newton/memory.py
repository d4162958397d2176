"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from collections.abc import Callable

import numpy as np

from ...._util.types import Floats


class Memory:
    """The last few steps s, and the changes y in the gradient along them. The inner product is a[left] . b[right]."""

    def __init__(self, depth: int, size: int, left: slice, right: slice) -> None:
        self.left = left
        self.right = right
        self.count = 0  # of the pairs that have been taken in. The last `depth` of them are held
        self.waiting: tuple[Floats, Floats] | None = None
        self.steps, self.changes = np.empty((2, depth, size))
        self.curvatures = np.zeros(depth)  # s_i . y_i
        self.inverse = np.zeros((depth, depth))  # of the triangle s_i . y_j, where i is no later than j

    def forget(self) -> None:
        self.count = 0
        self.waiting = None

    def add(self, step: Floats, change: Floats) -> None:
        """The pair is taken in only when it is used, since a new preconditioner may come first."""
        self.waiting = step, change

    def take_in(self, step: Floats, change: Floats) -> None:
        """Put a pair in place of the oldest. Without its row and column, the inverse is that of the other pairs."""
        curvature = step[self.left] @ change[self.right]
        if not curvature > 0:
            return
        new = self.count % len(self.steps)
        self.count += 1
        self.steps[new] = step
        self.changes[new] = change
        self.curvatures[new] = curvature
        inverse = self.inverse[: self.count, : self.count]
        inverse[new] = 0
        inverse[:, new] = 0
        inverse[:, new] = inverse @ (self.steps[: self.count, self.left] @ change[self.right]) / -curvature
        inverse[new, new] = 1 / curvature

    def solve(self, gradient: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        """Multiply a gradient by the preconditioner, updated to agree with the pairs."""
        if self.waiting:
            self.take_in(*self.waiting)
            self.waiting = None
        if not self.count:
            return precondition(gradient)
        held = slice(self.count)
        steps = self.steps[held]
        changes = self.changes[held]
        inverse = self.inverse[held, held]
        along = inverse @ (steps[:, self.left] @ gradient[self.right])
        rest = precondition(gradient - along @ changes)
        correction = self.curvatures[held] * along - changes[:, self.left] @ rest[self.right]
        return rest + (correction @ inverse) @ steps
