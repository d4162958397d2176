"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from collections.abc import Callable

import numpy as np

from ..._types import Floats


class Memory:
    """The last few steps s, and the changes y in the gradient along them. The inner product is a[left] . b[right]."""

    def __init__(self, depth: int, size: int, left: slice, right: slice) -> None:
        self.left, self.right, self.count = left, right, 0
        self.new: tuple[Floats, Floats] | None = None
        self.steps, self.changes = np.empty((2, depth, size))
        self.curvatures, self.inverse = np.zeros(depth), np.zeros((depth, depth))  # of the triangle s_i . y_j, i <= j

    def forget(self) -> None:
        self.count, self.new = 0, None

    def add(self, step: Floats, change: Floats) -> None:
        """It is taken in only when it is used, since a new preconditioner may come first."""
        self.new = step, change

    def take_in(self, step: Floats, change: Floats) -> None:
        """In place of the oldest. Without its row and column, the inverse is that of the rest of the triangle."""
        if not (curvature := step[self.left] @ change[self.right]) > 0:
            return
        new, self.count = self.count % len(self.steps), self.count + 1
        self.steps[new], self.changes[new], self.curvatures[new] = step, change, curvature
        inverse = self.inverse[: self.count, : self.count]
        inverse[new], inverse[:, new] = 0, 0
        inverse[:, new] = inverse @ (self.steps[: self.count, self.left] @ change[self.right]) / -curvature
        inverse[new, new] = 1 / curvature

    def solve(self, gradient: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        """The gradient times the inverse Hessian that agrees with these pairs, and is otherwise the preconditioner."""
        if self.new:
            self.take_in(*self.new)
            self.new = None
        if not self.count:
            return precondition(gradient)
        held = slice(self.count)
        steps, changes, inverse = self.steps[held], self.changes[held], self.inverse[held, held]
        along = inverse @ (steps[:, self.left] @ gradient[self.right])
        rest = precondition(gradient - along @ changes)
        return rest + ((self.curvatures[held] * along - changes[:, self.left] @ rest[self.right]) @ inverse) @ steps
