from enum import IntEnum

from .blocks import Blocks
from .bunch import Bunch
from .model import Model
from .terms import Terms

class Outcome(IntEnum):
    DONE = 0
    SLOW = 1
    PAUSED = 2

class Descent:
    model: Model
    terms: Terms
    bunch: Bunch | None
    blocks: Blocks
    error: float
    objective: float
    work: float
    sweep_work: float
    iterative_work: float
    step_work: float
    forecast: float
    fall: float
    gain: float
    floor: float
    patience: float
    sweeps: int
    n_active: int
    def __init__(self, model: Model, terms: Terms, order: int, seed: int) -> None: ...
    def restart(self, new_goal: bool = True) -> None: ...
    def run(self, alpha: float, tight: float, loose: float, allowance: float, max_sweeps: int) -> int: ...
