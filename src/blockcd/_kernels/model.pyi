from .._types import Floats, Indices
from .columns import Columns

class Model:
    columns: Columns
    coef: Floats
    residual: Floats
    weights: Floats | None
    probabilities: Floats | None
    moments: Floats
    totals: Floats
    shifts: Floats
    value: float
    unit: float
    centred: bool
    is_gram: bool
    n_outputs: int
    def __init__(
        self, columns: Columns, coef: Floats, linear: Floats, n_outputs: int, centred: bool = ..., is_gram: bool = ...
    ) -> None: ...
    def reset(
        self,
        value: float,
        residual: Floats | float,
        weights: Floats | None = None,
        unit: float = 1,
        slopes: Floats | None = None,
        probabilities: Floats | None = None,
    ) -> None: ...
    def expand(
        self, value: float, u: Floats, h: Floats, weights: Floats | None, reference: Floats | None, softmax: bool
    ) -> None: ...
    def penalise_sum(self, rho: float, shift: float) -> None: ...
    def hessian(self, which: Indices, start: int, stop: int, out: Floats) -> None: ...
    def product(self, which: Indices, v: Floats) -> Floats: ...
    def gradients(self, which: Indices) -> Floats: ...
    def curvatures(self, which: Indices) -> Floats: ...
    def move_to(self, coef: Floats) -> None: ...
