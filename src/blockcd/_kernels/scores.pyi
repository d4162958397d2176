from collections.abc import Callable
from enum import IntEnum

from .._types import Floats
from .columns import Columns

class Kind(IntEnum):
    GRAM = 0
    SQUARED = 1
    LOGISTIC = 2
    HUBER = 3
    SQUARED_HINGE = 4
    POISSON = 5
    MULTINOMIAL = 6
    CUSTOM = 7

class Scores:
    def __init__(
        self,
        columns: Columns,
        kind: Kind,
        x: Floats,
        z: Floats,
        y: Floats | None,
        weights: Floats | None,
        parameter: float,
        evaluate: Callable[[Floats], tuple[Floats, Floats]] | None,
        curved: bool,
    ) -> None: ...
