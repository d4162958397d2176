"""When a path may end early: once so many alphas in a row have scored worse than the best before them."""

from typing import Any

import numpy as np

from .._util import validation as check
from .._util.types import Floats


def as_patience(patience: Any) -> int | None:
    return None if patience is None else check.integer("patience", patience, 1)


def still_needed(curves: Floats, patience: int) -> int:
    """Return the fewest further alphas after which all of some curves could have run out of patience.

    Each row has the mean scores of a path so far, from its largest alpha down. A tie is not worse.
    """
    if not curves.shape[1]:
        return patience + 1
    is_best = curves >= np.fmax.reduce(curves, axis=1, keepdims=True)
    worse_in_a_row = is_best[:, ::-1].argmax(axis=1)
    return max(patience - int(worse_in_a_row.min()), 0)


def points_fitted(curves: Floats, patience: int | None) -> int:
    """Return how many alphas of whole curves a patient search would have fitted."""
    total = curves.shape[1]
    done = 0
    while patience and done < total and (more := still_needed(curves[:, :done], patience)):
        done += more
    return min(done, total) if patience else total
