"""The points that the compiled driver has found, and their translation into the caller's terms."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..._model.canonical import Canonical
from ..._util.types import Floats, Indices
from ...result import Solutions, Status
from ..levels import Levels

NAME = "active-set"
STATUSES: tuple[Status, Status] = "max_passes", "converged"  # a point that stalls is not recorded
MOST_DENSE = 2**20  # coordinates of some points that are made dense at a time


class Points(NamedTuple):
    """The coordinates that are not zero lie point after point, and `sizes` counts those of each."""

    coords: Indices
    values: Floats
    intercepts: Floats  # of the centred columns
    sizes: Indices


class Measures(NamedTuple):
    """Each has an entry for each point."""

    passes: Indices
    scans: Indices
    working_sets: Indices
    converged: Indices  # 1 or 0
    objectives: Floats
    gaps: Floats
    losses: Floats


def reported(problem: Canonical, points: Points) -> tuple[Indices, Floats, Floats]:
    """Return the places and the values of the caller's coefficients, and the caller's intercepts."""
    coords, values, intercepts, sizes = points
    layout = problem.layout
    features, outputs = layout.locate(coords)
    values = layout.unscale(features, values)
    if problem.fit_intercept:
        owners = np.arange(0, intercepts.size, layout.n_outputs).repeat(sizes) + outputs
        centres = np.bincount(owners, problem.mean[features] * values, intercepts.size)
        intercepts = problem.datafit.base + intercepts - centres.reshape(intercepts.shape)
        if problem.datafit.shift_invariant:
            intercepts -= intercepts.mean(axis=1, keepdims=True)
    return outputs * layout.n_features + features, values, intercepts


def as_solutions(problem: Canonical, points: Points, measures: Measures, shortcuts: tuple[str, ...]) -> Solutions:
    count = len(points.sizes)
    places, values, intercepts = reported(problem, points)
    starts = np.zeros(count + 1, np.intp)
    points.sizes.cumsum(out=starts[1:])
    same = map(repeat, (NAME, (), shortcuts, (), 1))
    return Solutions(
        places=places,
        values=values,
        starts=starts,
        intercepts=intercepts,
        objectives=measures.objectives,
        gaps=measures.gaps,
        statuses=[STATUSES[converged] for converged in measures.converged.tolist()],
        n_passes=measures.passes,
        traces=[None] * count,
        infos=list(zip(*same, measures.scans.tolist(), measures.working_sets.tolist(), strict=False)),
        losses=measures.losses,
        directions=[None] * count,
    )


def with_levels_centred(points: Points, levels: Levels) -> Points:
    """Return the points of least norm among those that differ by a shift of a factor's levels."""
    count = len(points.sizes)
    height = MOST_DENSE // levels.R.size + 1
    owners = np.arange(count).repeat(points.sizes)
    intercepts = points.intercepts.copy()
    found = []
    for top in range(0, count, height):
        own = slice(*owners.searchsorted([top, top + height]))
        coordinates = np.zeros((min(height, count - top), levels.R.size))
        coordinates[owners[own] - top, points.coords[own]] = points.values[own]
        shifted = levels.least_norm(coordinates)
        if shifted is not None:
            coordinates, added = shifted
            intercepts[top : top + height] -= added
        rows, coords = coordinates.nonzero()
        found.append((coords, coordinates[rows, coords], np.bincount(rows, minlength=len(coordinates))))
    coords, values, sizes = map(np.concatenate, zip(*found, strict=True))
    return Points(coords, values, intercepts, sizes)
