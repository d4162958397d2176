from enum import IntEnum

from .._regulariser import Regulariser
from .._regulariser.face import Face
from .bunch import Bunch
from .model import Model

class Outcome(IntEnum):
    DONE = 0
    SLOW = 1
    PAUSED = 2

class Descent:
    local: bool
    face: Face
    bunch: Bunch | None
    error: float
    objective: float
    gain: float
    last_gain: float
    work: float
    sweep_work: float
    forecast: float
    sweeps: int
    n_active: int
    def __init__(self, model: Model, R: Regulariser, order: int, seed: int, floor: float = ...) -> None: ...
    def restart(self, gained: float = ...) -> None: ...
    def run(self, alpha: float, tol: float, forcing: float, allowance: float, /, *limits: float) -> int: ...
