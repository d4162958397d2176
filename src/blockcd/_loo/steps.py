"""One Newton step towards the fit without each row.

Without row i, the objective is the other rows' terms plus 1 - s_i times the penalty. One Newton step on it, from the
full fit and on its active coordinates, moves that row's score z to (Rad and Maleki, 2020)

    z + s (1 - s Q B)^-1 (Q u + x M^-1 g),    where Q = x M^-1 x'

Here s is the row's weight, u and B are the derivatives of its loss, M is the Hessian of the objective and g the
gradient of the penalty. The row's leverage is s Q B.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _threads
from .. import _validation as check
from .._canonical import Canonical
from .._kernels import inner_products
from .._kernels.lines import GRAIN
from .._solver.linalg.cholesky import Cholesky
from .._solver.options import Options
from .._types import EPS, TINY, Floats, Indices
from ..result import Path

BAND = 2**20  # entries of dense columns that are worked on at a time
WIDE = 2  # coordinates for each score, beyond which their kernel is quicker
FLATTEST = 1e-7  # the least curvature of a row, over the median: far above the jitter of a factor, and felt by no step


class Steps:
    """The Newton steps at each point of a path, on the coordinates that it ever uses and then the intercepts."""

    def __init__(self, canonical: Canonical, path: Path, options: Options, lost: float) -> None:
        """`lost` is the share of the penalty that goes with a row."""
        self.problem, self.lost, self.store = canonical, lost, canonical.matrix.store(options.memory)
        self.datafit, self.alphas, layout = canonical.datafit, path.alphas, canonical.layout
        K, R, d = layout.n_outputs, canonical.regulariser, layout.n_features
        used, coefs = path._support()
        features, outputs = layout.locate(np.arange(R.size))
        self.coords = coords = np.flatnonzero(np.bincount(used, minlength=d)[features])
        features, self.outputs = features[coords], outputs[coords]
        coefs = coefs.reshape(len(path), K, -1)[:, self.outputs, used.searchsorted(features)]
        lower, upper = (np.broadcast_to(np.nan if b is None else b, d)[features] for b in (layout.lower, layout.upper))
        self.moving, factors = (coefs != 0) & (coefs != lower) & (coefs != upper), layout.factors(features)
        self.columns = self.store.fetch(features, factors, self.outputs)
        intercepts = path.intercepts.reshape(-1, K) - self.datafit.base
        intercepts += (coefs * canonical.matrix.centre[features]) @ (self.outputs[:, None] == np.arange(K))
        self.w, self.l1, self.l2 = coefs / factors, R.l1[coords], R.l2[coords]
        self.blocks = np.searchsorted(R.starts, coords, "right") - 1 if R.grouped else None
        self.radii = R.group[self.blocks] if R.grouped else 0 * self.l1
        self.extra = K * canonical.fit_intercept
        self.columns = self.columns.with_intercepts(self.extra)
        self.outputs = np.append(self.outputs, np.arange(self.extra))
        self.moving = np.hstack([self.moving, np.ones((len(path), self.extra), bool)])
        self.z = np.zeros((len(path), K, self.datafit.n_rows)) + (
            0 if self.datafit.offset is None else self.datafit.offset
        )
        self.columns.matvec(np.hstack([self.w, intercepts[:, : self.extra]]), self.z, 0, self.datafit.n_rows)

    def at(self, points: Indices) -> tuple[Floats, Floats, Floats]:
        """What the steps add to the scores; the rows' leverages; and the part that the weaker penalty alone adds."""
        datafit, (_, u, h) = self.datafit, self.datafit.evaluate_each(self.z[points])
        h = h if datafit.quadratic else self.curved(h)
        lasso = datafit.quadratic and datafit.n_outputs == 1 and self.blocks is None and not self.l2.any()
        Q, pulls = self.by_updates(points) if lasso else map(np.array, zip(*map(self.terms, points, u, h), strict=True))
        Q, pulls, K = Q * datafit.shares, self.lost * pulls, datafit.n_outputs
        steps = np.einsum("pabi,pbi->pai", Q, u) + pulls
        if K == 1:
            leverages = Q[:, 0] * h
            return steps / np.maximum(1 - leverages, EPS), leverages[:, 0], pulls
        H = np.stack([datafit.hessian_product(h, Q[:, a]) for a in range(K)], axis=1).transpose(0, 3, 1, 2)
        inverses = np.linalg.inv((1 + K * EPS) * np.eye(K) - H)
        stretches = np.abs(np.einsum("piaa->pia", inverses)).max(axis=2)  # as 1 / (1 - leverage) is for one output
        return np.einsum("piab,pbi->pai", inverses, steps), 1 - 1 / stretches, pulls

    def curved(self, curvatures: Any) -> Floats:
        """Give every row some curvature, so that a row which alone decides a coefficient has a leverage of 1.

        It would seem to have none where that coefficient has carried it onto a flat part of its loss.
        """
        raised = np.array(curvatures, float)
        for h in raised:
            bends = self.datafit.diagonal(h)
            bends = bends[bends > 0]
            self.datafit.raise_curvature(h, FLATTEST * (np.median(bends) if len(bends) else 1))
        return raised

    def bands(self, which: Indices, width: int) -> Iterator[tuple[slice, Floats]]:
        """Some columns as dense rows, a band at a time. `width` numbers are made of each row of X."""
        columns, n = self.columns.take(which), self.datafit.n_rows
        height = max(BAND // max(width, 1) // GRAIN, 1) * GRAIN
        whole = sp.csc_array(columns.compressed(), (n, len(which))).tocsr() if columns.sparse and height < n else None
        for top in range(0, n, height):
            _threads.checkpoint()
            rows = slice(top, min(top + height, n))
            yield rows, columns.dense(top, rows.stop) if whole is None else whole[rows].toarray("F").T

    def penalty(self, point: int, which: Indices) -> tuple[Floats, Floats, Any]:
        """Its gradient in some coordinates; and its Hessian, as a diagonal less the outer squares of some rows."""
        own, alpha, pad = which[: len(which) - self.extra], self.alphas[point], np.zeros(self.extra)
        w = self.w[point, own]
        diagonal, radial = alpha * self.l2[own], np.zeros((0, len(which)))
        if self.blocks is not None and len(own):
            members = np.unique(self.blocks[own], return_inverse=True)[1]
            norms = np.sqrt(np.bincount(members, w * w))[members]
            bends, radial = alpha * self.radii[own] / norms, np.zeros((members.max() + 1, len(which)))
            diagonal, radial[members, np.arange(len(own))] = (
                diagonal + bends,
                np.sqrt(bends * (1 - self.lost)) * w / norms,
            )
        gradient = alpha * self.l1[own] * np.sign(w) + diagonal * w
        return np.concatenate([gradient, pad]), np.concatenate([diagonal * (1 - self.lost), pad]), radial

    def terms(self, point: int, u: Floats, h: Floats) -> tuple[Floats, Floats]:
        """Q, as (outputs, outputs, rows), and x M^-1 g, as (outputs, rows)."""
        which, datafit, (K, n) = self.moving[point].nonzero()[0], self.datafit, u.shape
        Q, pulls, k = np.zeros((K, K, n)), np.zeros((K, n)), len(which)
        if not k:
            return Q, pulls
        gradient, diagonal, radial = self.penalty(point, which)
        feeds = self.outputs[which, None, None] == np.arange(K)[:, None]
        bands = (
            [(rows, band[:, None] * feeds) for rows, band in self.bands(which, k * K)] if k * K * n <= BAND else None
        )

        def read() -> Any:
            return bands or ((rows, band[:, None] * feeds) for rows, band in self.bands(which, k * K))

        if np.count_nonzero(diagonal) > WIDE * K * n:
            design, diagonal = shortened(np.concatenate([band for _, band in read()], axis=2), diagonal, radial)
            bands, radial, k = [(slice(None), design)], radial[:0], len(design)
            gradient = -design.reshape(k, -1) @ (u * datafit.shares).ravel()  # as it is at the optimum
        check.room('cv="loo", in place of which cv=5 would do,', 32.0 * k * k)
        M = -radial.T @ radial if len(radial) else np.zeros((k, k))
        for rows, band in read():
            bent = datafit.hessian_product(h[:, rows], band) * datafit.shares[rows]
            M += band.reshape(k, -1) @ bent.reshape(k, -1).T
        if datafit.shift_invariant and self.extra:  # the loss is flat where all intercepts move alike
            M[-K:, -K:] += M[-1, -1]
        root = inverse_root(M, diagonal)
        for rows, band in read():
            T = (root @ band.reshape(k, -1)).reshape(band.shape)
            Q[..., rows], pulls[:, rows] = (
                np.einsum("jai,jbi->abi", T, T),
                ((root @ gradient) @ T.reshape(k, -1)).reshape(K, -1),
            )
        return Q, pulls

    def by_updates(self, chosen: Indices) -> tuple[Floats, Floats]:
        """The same for several points of a lasso, where each column that enters or leaves changes Q by one square."""
        moving = self.moving[chosen]
        shares, (points, k) = self.datafit.shares, moving.shape
        every, gram, directions, signs = np.arange(k), np.zeros((k, k)), [np.zeros((0, k))], [np.zeros((0, points))]
        for rows, band in self.bands(every, k) if k else ():
            gram += inner_products(band * np.sqrt(shares[rows]))
        slopes, before = np.zeros((points, k)), np.zeros(k, bool)
        slopes[:, : len(self.l1)] = self.alphas[chosen, None] * self.l1 * np.sign(self.w[chosen])
        ends = np.append(np.flatnonzero((moving[1:] != moving[:-1]).any(axis=1)) + 1, points).tolist()
        for first, last in pairwise([0, *ends]):
            now = moving[first]
            kept = (now & before).nonzero()[0]
            for sign, changed in (-1, (before > now).nonzero()[0]), (1, (now > before).nonzero()[0]):
                if len(order := np.concatenate([kept, changed])) and (len(changed) or sign > 0):
                    root = inverse_root(gram.take(order, 0).take(order, 1), 0.0)
                    directions.append(np.zeros((len(changed), k)))
                    directions[-1][:, order] = root[len(kept) :]
                    signs.append(np.zeros((len(changed), points)))
                    signs[-1][:, first:] = sign
            solved, before = np.zeros((last - first, k)), now
            if len(order):
                solved[:, order] = slopes[first:last, order] @ root.T @ root
            slopes[first:last] = solved
        V, totals, (Q, pulls) = np.concatenate(directions), np.concatenate(signs).T, np.zeros((2, points, len(shares)))
        for rows, band in self.bands(every, k + len(V) + points) if k else ():
            Q[:, rows], pulls[:, rows] = totals @ np.square(V @ band), slopes @ band
        return Q[:, None, None], pulls[:, None]


def inverse_root(gram: Floats, diagonal: Floats | float) -> Floats:
    """The lower triangular L for which L'L is the inverse of their sum."""
    return Cholesky.of_sum(gram, diagonal).inverse_root()


def shortened(design: Floats, diagonal: Floats, radial: Floats) -> tuple[Floats, Floats]:
    """Fewer columns, under a diagonal penalty, that give the same Q. Those that it curves count by their kernel."""
    flat, curved = design.reshape(len(design), -1), diagonal > 0
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=curved)
    values, vectors = np.linalg.eigh(inner_products(np.multiply(flat.T, np.sqrt(inverse), order="C")))
    # By Sherman and Morrison, each group adds a column, along which the penalty is flat unless it has an L2 term.
    rest = np.maximum(1 - radial * radial @ inverse, 0)
    columns = [vectors.T * np.sqrt(np.maximum(values, TINY))[:, None], radial * inverse @ flat, flat[~curved]]
    curvatures = np.concatenate([np.ones(len(values)), rest, diagonal[~curved]])
    return np.concatenate(columns).reshape(-1, *design.shape[1:]), curvatures
