"""X as the solvers see it. `base.py` is the interface, and each way of storing X is a file beside it."""

from .base import Matrix, Statistics, Store
from .kinds import as_matrix, is_lazy
from .mapped import unmapped
from .resident import resident

__all__ = ["Matrix", "Statistics", "Store", "as_matrix", "is_lazy", "resident", "unmapped"]
