from .._regulariser import Regulariser
from .._util.types import Floats
from .model import Model
from .passes import Passes
from .scores import Scores

class Exact(Passes):
    def __init__(self, scores: Scores, R: Regulariser, model: Model, squares: Floats, magnitude: float) -> None: ...
