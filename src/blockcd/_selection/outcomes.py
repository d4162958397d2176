"""What a cross-validation has found for one problem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import solvers
from .._solver.options import Options
from .._util import validation as check
from .._util.types import Floats, Indices
from ..result import Path, Solution, Solutions


class Fitted(NamedTuple):
    """One path on one set of rows."""

    solutions: Solutions
    scores: Floats | None  # on the test rows. The fit on all rows has none

    def taken(self, points: Indices) -> "Fitted":
        solutions = list(self.solutions)
        scores = None if self.scores is None else self.scores[points]
        return Fitted(Solutions.of([solutions[i] for i in points]), scores)

    @classmethod
    def joined(cls, parts: Sequence["Fitted"]) -> "Fitted":
        scores = [part.scores for part in parts if part.scores is not None]
        solutions = Solutions.of([solution for part in parts for solution in part.solutions])
        return cls(solutions, np.concatenate(scores) if scores else None)


class Outcome(NamedTuple):
    """The fits of one problem on all the rows and in each fold, and the folds' scores."""

    path: Path
    scores: Floats
    fold_paths: list[Path]
    solutions: dict[int | None, Solutions]  # by the number of the fold. None is the fit on all rows


def shortfall(outcomes: Sequence[Outcome], options: Options) -> str | None:
    """Return one message for all the fits that fell short, which says where they are."""
    if all(solvers.is_faultless(path) for outcome in outcomes for path in outcome.solutions.values()):
        return None
    fits: dict[int | None, list[Solution]] = {}
    for outcome in outcomes:
        for fold, solutions in outcome.solutions.items():
            fits.setdefault(fold, []).extend(solutions)
    message = solvers.shortfall([one for solutions in fits.values() for one in solutions], options)
    if message is None:
        return None
    short = [fold for fold, solutions in fits.items() if solvers.shortfall(solutions, options)]
    places = ["the path on all rows"] if None in short else []
    folds = [fold for fold in short if fold is not None]
    if folds:
        places.append(f"{check.numbered('fold', folds)} of cv")
    return f"{message} This concerns {', and '.join(places)}."
