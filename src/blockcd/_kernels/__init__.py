"""Compiled code: what runs for each coordinate, or for each entry of X."""

from .columns import Columns, aligned
from .lines import Lines
from .model import Model
from .vectors import add_product, inner_products

__all__ = ["Columns", "Lines", "Model", "add_product", "aligned", "inner_products"]
