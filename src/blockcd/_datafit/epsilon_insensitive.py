"""The losses of support vector regression."""

from .._util import validation as check
from .._util.types import Floats
from .base import Parabola
from .piecewise import Piecewise


class EpsilonInsensitive(Piecewise):
    name, of_residual = "epsilon_insensitive", True

    def __init__(self, epsilon: float = 0.0, squared: bool = False) -> None:
        self.epsilon, self.squared = check.number("epsilon", epsilon), check.flag("squared", squared)
        self.smooth, self.dual_curvature, self.lipschitz = self.squared, 0.5 * self.squared, 2.0 if squared else None
        if not squared:
            self.linear_beyond = self.epsilon

    def __repr__(self) -> str:
        return f"EpsilonInsensitive(epsilon={self.epsilon:g}, squared={self.squared})"

    def conjugate(self, y: Floats) -> Parabola:
        if self.squared:
            return Parabola(0.5, y[0], threshold=self.epsilon)
        return Parabola(0.0, y[0], -1.0, 1.0, self.epsilon)
