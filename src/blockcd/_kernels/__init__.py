"""Compiled code: what runs for each coordinate, or for each entry of X."""

import numpy as np

from .._util import blas  # noqa: F401
from .columns import Columns, aligned
from .lines import Lines
from .model import Model
from .vectors import add_product, inner_products

__all__ = ["Columns", "Lines", "Model", "add_product", "aligned", "inner_products"]

# glibc hands freed memory back to the system above twice the largest block that it has seen freed. Until that is large,
# every vector of a fit lands on fresh pages, which can take a quarter of its time. This block is never touched.
np.empty(2**24, np.uint8)
