"""Penalties as the solvers see them. `base.pyx` is the interface, and each implementation is a file beside it."""

from .base import Regulariser
from .layout import Layout
from .sparse_group import SparseGroup, no_penalty

__all__ = ["Layout", "Regulariser", "SparseGroup", "no_penalty"]
