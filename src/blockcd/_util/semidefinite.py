"""Checks that a dense or sparse matrix H is symmetric and positive semidefinite, to some precision."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import ceil
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsymv
from scipy.linalg.lapack import dpotrf

from . import validation as check
from .lanczos import top_eigenvalue
from .types import Floats

LARGEST_CHECKED = 2000  # a larger H gets only a search for negative curvature, which may miss a little
MARGIN = 1.001  # on the shrinkage that is advised, so that it leaves some curvature
TILE = 120  # the side of a square that stays in cache together with its mirror image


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
    if equals_transpose(H):
        return H
    rule = f"differs from its mirror image: {name} must be symmetric"
    require_entries(name, H - H.T, lambda i, j, value: np.abs(value) <= precision * roots[i] * roots[j], rule)
    return (H + H.T) / 2


def equals_transpose(H: Any) -> bool:
    if sp.issparse(H):
        return (H != H.T).sum() == 0
    spans = [slice(start, start + TILE) for start in range(0, len(H), TILE)]
    pairs = combinations_with_replacement(spans, 2)
    return all((H[rows, columns] == H[columns, rows].T).all() for rows, columns in pairs)


def convex(name: str, H: Any, precision: float) -> Any:
    rule = f"shows negative curvature: {name} must be positive semidefinite"
    diagonal = H.diagonal()
    if diagonal.min() < 0:
        raise ValueError(f"{name}[{diagonal.argmin()}, {diagonal.argmin()}] {rule}")
    roots = np.sqrt(diagonal)
    if not roots.all():  # no shrinkage mends these
        require_entries(name, H, lambda i, j, value: (value == 0) | (roots[i] * roots[j] > 0), rule)
    units = np.where(roots > 0, roots, 1)
    if len(roots) <= LARGEST_CHECKED:
        fine = has_factor(H, units, precision * np.sqrt(len(roots)))
    else:
        limits = (np.abs(values) <= (1 + precision) * roots[i] * roots[j] for i, j, values in entries(H))
        fine = all(map(np.all, limits))
        if fine:
            fine = top_eigenvalue(lambda v: -times(H, v / units) / units, len(roots), 30)[0] <= precision * len(roots)
    if not fine:
        raise refusal(name, lambda v: H @ v, diagonal)
    return H


def refusal(name: str, product: Callable[[Floats], Floats], diagonal: Floats) -> ValueError:
    """Return the error for an indefinite matrix, with the least shrinkage towards its diagonal that would mend it."""
    shrink = least_shrinkage(product, np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    return ValueError(
        f"{name} shows negative curvature: {name} must be positive semidefinite. Shrink it towards its diagonal: "
        f"(1 - s) * {name} + s * diag({name}) is positive definite for s = {shrink:g} or more"
    )


def least_shrinkage(product: Callable[[Floats], Floats], roots: Floats) -> float:
    """It is rounded up to three decimals."""
    with np.errstate(all="ignore"):
        if not np.isfinite(product(1 / roots) / roots).all():
            return 1.0
    value, residual = top_eigenvalue(lambda v: -product(v / roots) / roots, len(roots))
    lack = max(value + residual, 0)  # how far the least eigenvalue is below 0, on the scale of correlations
    return min(max(ceil(MARGIN * lack / (1 + lack) * 1000), 1) / 1000, 1.0)


def has_factor(H: Any, units: Floats, shift: float) -> bool:
    """Return whether H, in these units, has a Cholesky factor once its diagonal is raised."""
    with np.errstate(over="ignore"):
        scaled = np.divide(H.toarray() if sp.issparse(H) else H, units, order="C")
        scaled /= units[:, None]
    scaled.flat[:: len(units) + 1] += shift
    factor, failure = dpotrf(scaled.T, lower=True, clean=False, overwrite_a=True)
    return not failure and bool(np.isfinite(factor.diagonal()).all())


def times(H: Any, v: Floats) -> Floats:
    """Of a dense H, only one triangle need be read."""
    if sp.issparse(H) or not H.flags.forc:
        return H @ v
    return dsymv(1.0, H if H.flags.f_contiguous else H.T, v)
