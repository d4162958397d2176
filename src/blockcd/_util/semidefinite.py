"""Checks that a dense or sparse matrix H is symmetric and positive semidefinite, to some precision."""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import validation as check
from .lanczos import top_eigenvalue
from .types import Floats

LARGEST_CHECKED = 2000  # a larger H gets only a search for negative curvature, which may miss a little
MARGIN = 1.001  # on the shrinkage that is advised, so that it leaves some curvature


def checked(name: str, H: Any, precision: float) -> Any:
    """Return the matrix, made exactly symmetric."""
    return convex(name, symmetric(name, H, precision), precision)


def entries(H: Any) -> Any:
    """(rows, columns, values) in pieces, so that checks of a dense H need little memory."""
    if sp.issparse(H):
        H = H.tocoo()
        yield H.row, H.col, H.data
        return
    height = 2**20 // len(H) + 1
    for top in range(0, len(H), height):
        part = H[top : top + height]
        yield np.arange(top, top + len(part))[:, None], np.arange(len(H)), part


def require_entries(name: str, H: Any, test: Any, rule: str) -> None:
    for rows, columns, values in entries(H):
        fine = test(rows, columns, values)
        if not fine.all():
            i, j = (np.broadcast_to(index, fine.shape).flat[fine.argmin()] for index in (rows, columns))
            raise ValueError(f"{name}[{i}, {j}] {rule}")


def symmetric(name: str, H: Any, precision: float) -> Any:
    require_entries(name, H, lambda i, j, value: np.isfinite(value), "is not finite: NaN and inf are not allowed")
    roots = np.sqrt(np.abs(H.diagonal()))
    check.magnitude(name, float(roots.max() ** 2))
    if (H != H.T).sum() == 0:
        return H
    rule = f"differs from its mirror image: {name} must be symmetric"
    require_entries(name, H - H.T, lambda i, j, value: np.abs(value) <= precision * roots[i] * roots[j], rule)
    return (H + H.T) / 2


def convex(name: str, H: Any, precision: float) -> Any:
    rule = f"shows negative curvature: {name} must be positive semidefinite"
    diagonal = H.diagonal()
    if diagonal.min() < 0:
        raise ValueError(f"{name}[{diagonal.argmin()}, {diagonal.argmin()}] {rule}")
    roots = np.sqrt(diagonal)
    require_entries(name, H, lambda i, j, value: (value == 0) | (roots[i] * roots[j] > 0), rule)
    has_large_entry = any((np.abs(values) > (1 + precision) * roots[i] * roots[j]).any() for i, j, values in entries(H))
    roots[roots == 0] = 1
    if has_large_entry:
        fine = False
    elif len(roots) > LARGEST_CHECKED:
        fine = top_eigenvalue(lambda v: -(H @ (v / roots)) / roots, len(roots), 30)[0] <= precision * len(roots)
    else:
        scaled = (H.toarray() if sp.issparse(H) else H) / roots / roots[:, None]
        try:
            np.linalg.cholesky(scaled + precision * np.sqrt(len(roots)) * np.eye(len(roots)))
            fine = True
        except np.linalg.LinAlgError:
            fine = False
    if not fine:
        raise refusal(name, lambda v: H @ v, diagonal)
    return H


def refusal(name: str, product: Callable[[Floats], Floats], diagonal: Floats) -> ValueError:
    """Return the error for an indefinite matrix, with the least shrinkage towards its diagonal that would mend it."""
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    value, residual = top_eigenvalue(lambda v: -product(v / roots) / roots, len(roots))
    lack = max(value + residual, 0)  # how far the least eigenvalue is below 0, on the scale of correlations
    shrink = min(ceil(MARGIN * lack / (1 + lack) * 1000) / 1000, 1) or 0.001
    return ValueError(
        f"{name} shows negative curvature: {name} must be positive semidefinite. Shrink it towards its diagonal: "
        f"(1 - s) * {name} + s * diag({name}) is positive definite for s = {shrink:g} or more"
    )
