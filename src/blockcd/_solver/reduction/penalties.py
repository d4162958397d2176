"""Changes to the regulariser of a problem."""

from dataclasses import replace
from typing import Any

from ..._regulariser import Regulariser, SparseGroup
from ..._util.types import Indices, constant


def unpenalised(problem: Any) -> Any:
    """Return the problem at an alpha of 0, where only its bounds and constraints are left."""
    R = problem.regulariser
    none = constant(0.0, (R.size,))
    problem = replace(problem, regulariser=SparseGroup(none, none, R.lower, R.upper))
    return replace(problem, structure=problem.structure.constraints()) if problem.structure else problem


def without_penalty(R: Regulariser, coords: Indices) -> Regulariser:
    """Drop the terms that hold any of some coordinates. Each is zero already, or has levelled off."""
    if R.convex or not len(coords):
        return R
    l1 = R.l1.copy()
    l1[coords] = 0
    group = None
    if R.grouped:
        group = R.group.copy()
        group[R.blocks_of(coords)] = 0
    return type(R)(l1, R.l2, R.lower, R.upper, group, R.starts, R.penalty)


def with_bounds(R: Regulariser, coords: Indices, lowest: float, highest: float) -> Regulariser:
    if not len(coords):
        return R
    lower, upper = R.lower.copy(), R.upper.copy()
    lower[coords], upper[coords] = lowest, highest
    return type(R)(R.l1, R.l2, lower, upper, R.group, R.starts, R.penalty)
