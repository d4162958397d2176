"""Compiled code: what runs for each coordinate, or for each entry of X."""

from .columns import Columns, aligned
from .lines import Lines
from .model import Model
from .vectors import inner_products

__all__ = ["Columns", "Lines", "Model", "aligned", "inner_products"]
