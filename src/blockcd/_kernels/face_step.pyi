from .._regulariser.face import Face
from .._util.types import Floats, Indices
from .model import Model

class Preconditioner:
    members: Indices
    def solve(self, vector: Floats) -> None: ...

class FaceStep:
    preconditioner: Preconditioner | None
    face: Face
    which: Indices
    slopes: Floats
    def __init__(self, model: Model, face: Face, alpha: float) -> None: ...
    def newton_point(self, H: Floats, walk: bool = ...) -> Floats | None: ...
    def backtrack(self, end: Floats, H: Floats | None) -> float: ...
