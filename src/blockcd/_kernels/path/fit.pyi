from collections.abc import Callable

from ..._util.types import Floats
from .record import Record
from .smooth import SmoothPart

class Fit:
    record: Record
    count_pass: Callable[[], bool] | None
    has_stalled: bool
    passes: int
    polishes: bool
    def __init__(
        self,
        part: SmoothPart,
        strengths: Floats,
        start: Floats,
        alphas: Floats,
        tol: float,
        max_passes: int,
        most_members: int,
        polish_cost: float,
        exactness: float,
        screens: bool,
    ) -> None: ...
    def present(self, alpha: float) -> tuple[Floats, float]: ...
