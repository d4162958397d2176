"""Penalties as the solvers see them. `base.pyx` is the interface, and each implementation is a file beside it."""

from .base import Regulariser
from .concave import Concave
from .layout import Layout
from .sorted_l1 import SortedL1
from .sparse_group import SparseGroup, no_penalty

__all__ = ["Concave", "Layout", "Regulariser", "SortedL1", "SparseGroup", "no_penalty"]
