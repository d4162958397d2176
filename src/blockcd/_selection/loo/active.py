"""The coordinates that a path uses, with their columns, their values and their penalty."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._kernels.lines import GRAIN
from ..._model.canonical import Canonical
from ..._solver.options import Options
from ..._util import threads
from ..._util import validation as check
from ..._util.types import Array, Floats, Indices
from ...result import Path

BAND = 2**20  # the entries of dense columns that are worked on at a time, which take 8 MB
BYTES_PER_ENTRY = 32.0  # of a large array of floats, of which about four are held at once


class PenaltyModel(NamedTuple):
    """The penalty's gradient, and the Hessian diag(diagonal) - radial' radial of what is left of it without a row."""

    gradient: Floats
    diagonal: Floats
    radial: Floats  # a row for each group, since a norm has no curvature along its own argument


class ActivePath:
    """A path on the coordinates that it ever uses. The intercepts follow them, as further coordinates.

    `w` has the coordinates' values at each point, without the intercepts. `moving` says which coordinates are neither
    zero nor at a bound. `lost` is the share of the penalty that goes with a row.
    """

    def __init__(self, problem: Canonical, path: Path, options: Options, lost: float) -> None:
        layout = problem.layout
        R = problem.regulariser
        K = layout.n_outputs
        self.problem = problem
        self.datafit = problem.datafit
        self.alphas = path.alphas
        self.lost = lost
        self.store = problem.matrix.store(options.memory)
        self.n_intercepts = K if problem.fit_intercept else 0

        used, coefs = path._support()
        all_features, all_outputs = layout.locate(np.arange(R.size))
        self.coords = np.flatnonzero(np.bincount(used, minlength=layout.n_features)[all_features])
        features = all_features[self.coords]
        outputs = all_outputs[self.coords]
        factors = layout.factors(features)
        coefs = coefs.reshape(len(path), K, -1)[:, outputs, used.searchsorted(features)]
        self.w = coefs / factors
        self.l1 = R.l1[self.coords]
        self.l2 = R.l2[self.coords]
        self.groups = np.searchsorted(R.starts, self.coords, "right") - 1 if R.grouped else None

        self.columns = self.store.fetch(features, factors, outputs).with_intercepts(self.n_intercepts)
        self.outputs = np.append(outputs, np.arange(self.n_intercepts))
        self.moving = np.hstack([self.are_moving(coefs, features), np.ones((len(path), self.n_intercepts), bool)])

        intercepts = path.intercepts.reshape(-1, K) - self.datafit.base
        intercepts += (coefs * problem.matrix.centre[features]) @ (outputs[:, None] == np.arange(K))
        self.intercepts = intercepts[:, : self.n_intercepts]  # for the centred columns

    def are_moving(self, coefs: Floats, features: Indices) -> Array:
        layout = self.problem.layout
        moving = coefs != 0
        for bound in layout.lower, layout.upper:
            if bound is not None:
                moving &= coefs != np.broadcast_to(bound, layout.n_features)[features]
        return moving

    def scores(self, points: Indices | list[int]) -> Floats:
        """Return the scores at some points. Those of all take more memory than anything else, so none are kept."""
        datafit = self.datafit
        z = np.zeros((len(points), datafit.n_outputs, datafit.n_rows))
        if datafit.offset is not None:
            z += datafit.offset
        self.columns.matvec(np.hstack([self.w[points], self.intercepts[points]]), z, 0, datafit.n_rows)
        return z

    def bands(self, which: Indices, width: int) -> Iterator[tuple[slice, Floats]]:
        """Yield some columns as dense rows, a band at a time. The caller makes `width` numbers of each row of X."""
        if not len(which):
            return
        columns = self.columns.take(which)
        n = self.datafit.n_rows
        height = max(BAND // width // GRAIN, 1) * GRAIN
        by_rows = None
        if columns.sparse and height < n:
            by_rows = sp.csc_array(columns.compressed(), (n, len(which))).tocsr()
        for top in range(0, n, height):
            threads.checkpoint()
            rows = slice(top, min(top + height, n))
            yield rows, columns.dense(top, rows.stop) if by_rows is None else by_rows[rows].toarray("F").T

    def penalty(self, point: int, which: Indices) -> PenaltyModel:
        """Return the model of the penalty at a point, in some coordinates that end with all the intercepts."""
        penalised = which[: len(which) - self.n_intercepts]
        alpha = self.alphas[point]
        w = self.w[point, penalised]
        remaining = 1 - self.lost
        diagonal = alpha * self.l2[penalised]
        radial = np.zeros((0, len(which)))
        if self.groups is not None and len(penalised):
            groups = self.groups[penalised]
            _, members = np.unique(groups, return_inverse=True)
            norms = np.sqrt(np.bincount(members, w * w))[members]
            curvatures = alpha * self.problem.regulariser.group[groups] / norms
            diagonal = diagonal + curvatures
            radial = np.zeros((members.max() + 1, len(which)))
            radial[members, np.arange(len(penalised))] = np.sqrt(curvatures * remaining) * w / norms
        gradient = alpha * self.l1[penalised] * np.sign(w) + diagonal * w
        zeros = np.zeros(self.n_intercepts)
        return PenaltyModel(np.concatenate([gradient, zeros]), np.concatenate([diagonal * remaining, zeros]), radial)


def require_room(entries: int) -> None:
    check.room('cv="loo", in place of which cv=5 would do,', BYTES_PER_ENTRY * entries)
