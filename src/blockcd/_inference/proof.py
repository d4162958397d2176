"""Bounds on every coefficient of every minimiser, from a point w and its duality gap.

Write f for the loss, R for the penalty and w + D for a minimiser. The objective at w exceeds the optimum by the Bregman
divergence of f plus that of R. Neither is negative, so each is at most the gap. That gives three kinds of bound.

    screening   The divergence of f limits how far the gradient can move. A coordinate whose gradient cannot reach its
                threshold is zero, or at least has a known sign (Ndiaye, Fercoq, Gramfort and Salmon, 2017).
    sizes       The penalty of a minimiser is at most the objective at w.
    curvature   In the coordinates that remain, the two divergences are at least D'MD / 2, for a matrix M below the
                Hessians of f and R. So D lies in an ellipsoid.

M holds only within a region about w, where the scores move by little and the penalty grows by little. But on the way
from w to a minimiser, the objective and the divergences are no higher than at its ends. So if the ellipsoid lies
strictly inside that region, the way cannot reach its edge, and every minimiser is within the ellipsoid.

The bounds allow for rounding by margins, as the gap does. They are not found in interval arithmetic.
"""

from dataclasses import replace

import numpy as np

from .._solver.linalg.cholesky import Cholesky
from .._solver.linalg.design import Design, Expansion, Information
from .._solver.reduction import Reduction
from .._solver.shortcuts import LARGEST_FACTORISED
from .._util.types import EPS, Array, Floats, Indices

OBJECTIVE_ROUNDING = 64 * EPS
PRODUCT_ROUNDING = 1e-14  # of an entry of a Gram matrix, beside the lengths of its columns
DIFFERENCE_ROUNDING = 1e-11  # the same for a loss that couples the rows, whose Hessian has a margin
GROWTH = 0.01  # of the objective: the most by which the penalty grows within the region
ROUNDS = 4  # each ellipsoid narrows the bounds on which the next one rests


class Proof:
    """`lower` and `upper` are in the coordinates of the regulariser. `gap` may improve on the one that was given."""

    def __init__(self, reduction: Reduction, coef: Floats, intercept: Floats, objective: float, gap: float) -> None:
        self.problem = problem = reduction.original
        self.reduction = reduction
        self.R = R = problem.regulariser
        self.design = design = Design(problem)
        features, outputs = problem.layout.locate(np.arange(R.size))
        self.places = outputs * design.width + 1 + features  # in the design
        self.factors = problem.layout.factors(features)
        self.w = problem.layout.coordinates(coef)
        self.expansion = Expansion.at(design, problem.datafit, design.point(coef, intercept), expected=False)
        self.gradient = self.expansion.gradient(self.expansion.u)

        largest_curvature = float(self.expansion.h[:, problem.datafit.shares > 0].max())
        cancelled = 4 * EPS * (np.abs(np.atleast_2d(coef)) @ np.abs(problem.matrix.centre)).sum()  # in the intercept
        self.rounding = OBJECTIVE_ROUNDING * abs(objective) + largest_curvature * cancelled**2
        self.gap = gap + self.rounding
        self.lower = np.array(R.lower)
        self.upper = np.array(R.upper)
        if reduction.runs_away:  # there is no minimiser to say anything of
            return
        self.limit_sizes(objective - problem.datafit.lower_bound + self.rounding)
        self.penalty = R.value(self.w, 1.0) + self.rounding
        if self.gap < np.inf:
            self.screen()
            with np.errstate(divide="ignore"):
                self.narrow(slice(None), np.sqrt(2 * self.gap / R.l2))
        self.use_curvature(largest_curvature, GROWTH * objective + self.rounding)

    def narrow(self, coords: Indices | slice, widths: Floats) -> None:
        self.lower[coords] = np.maximum(self.lower[coords], self.w[coords] - widths)
        self.upper[coords] = np.minimum(self.upper[coords], self.w[coords] + widths)

    def sizes(self, largest_penalty: float) -> Floats:
        """Return how large each coordinate can be, at a point whose penalty is at most this."""
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.fmin(largest_penalty / self.R.thresholds(), np.sqrt(2 * largest_penalty / self.R.l2))
        return np.where(np.isnan(sizes), np.inf, sizes)

    def limit_sizes(self, largest_penalty: float) -> None:
        sizes = self.sizes(largest_penalty)
        np.maximum(self.lower, -sizes, out=self.lower)
        np.minimum(self.upper, sizes, out=self.upper)

    def screen(self) -> None:
        R, datafit, expansion = self.R, self.problem.datafit, self.expansion
        curvatures = datafit.gradient_curvature(expansion.z, expansion.h, self.gap)
        curvature = np.broadcast_to(curvatures, datafit.n_rows)[datafit.shares > 0].max()
        pulls = -self.gradient[self.places] * self.factors
        radii = np.sqrt(2 * self.gap * curvature * self.squares()[self.places]) * self.factors
        radii += OBJECTIVE_ROUNDING * np.abs(pulls)
        may_be_positive = pulls + radii >= R.l1
        may_be_negative = radii - pulls >= R.l1
        if R.grouped:
            allowed_pulls = np.maximum(np.where(R.upper > 0, pulls, -np.inf), np.where(R.lower < 0, -pulls, -np.inf))
            excess = np.maximum(allowed_pulls + radii - R.l1, 0)
            may_enter = np.sqrt(np.add.reduceat(excess * excess, R.starts[:-1])) >= R.group
            may_be_positive &= may_enter.repeat(np.diff(R.starts))
            may_be_negative &= may_enter.repeat(np.diff(R.starts))
        # A coordinate that is not pulled away from zero may still be held away by its bounds.
        np.minimum(self.upper, np.maximum(R.lower, 0), out=self.upper, where=~may_be_positive)
        np.maximum(self.lower, np.minimum(R.upper, 0), out=self.lower, where=~may_be_negative)

    def squares(self) -> Floats:
        """Return the mean square of each column of the design."""
        return np.tile(np.append(1, self.problem.squares), self.design.n_outputs)

    def widths(self) -> Floats:
        """Return how far each coordinate may lie from w."""
        return np.maximum(self.upper - self.w, self.w - self.lower)

    # The ellipsoid

    def use_curvature(self, largest_curvature: float, growth: float) -> None:
        flats = self.reduction.flats
        remaining = np.flatnonzero(self.widths() > 0)
        # Along a flat direction, a minimiser can be moved until the coordinate that is held for it is that of w.
        coords = np.setdiff1d(remaining, flats.held) if flats else remaining
        has_penalty = self.R.thresholds().any() or self.R.l2.any() or not self.R.is_unconstrained()
        if self.reduction.direction or (self.gap == np.inf and has_penalty):
            return
        if not 0 < len(coords) <= LARGEST_FACTORISED:
            return
        ellipsoid = Ellipsoid(self, coords, largest_curvature)
        is_unique = ~np.isin(coords, flats.coords) if flats else np.ones(len(coords), bool)
        proved = self.lower.copy(), self.upper.copy()
        if self.narrow_within_region(ellipsoid, is_unique, growth):
            self.gap = min(self.gap, ellipsoid.radius**2 / 2)
        else:
            self.lower, self.upper = proved

    def narrow_within_region(self, ellipsoid: "Ellipsoid", is_unique: Array, growth: float) -> bool:
        """Narrow the bounds as if no minimiser lay outside the region, and return whether that is then proved."""
        for _ in range(ROUNDS):
            if not ellipsoid.fit(self.penalty + growth):
                return False
            self.narrow(ellipsoid.coords[is_unique], ellipsoid.half_widths()[is_unique])
            self.limit_sizes(self.penalty + ellipsoid.largest_fall())
        trusted = self.problem.datafit.trusted_move
        return ellipsoid.largest_fall() < growth and (trusted == np.inf or ellipsoid.largest_move() < trusted)


class Ellipsoid:
    """The moves D for which D'MD is at most `radius` squared. Its variables are some `coords`, and then intercepts."""

    radius: float
    roots: Floats  # the inverse of the Cholesky factor of M

    def __init__(self, proof: Proof, coords: Indices, largest_curvature: float) -> None:
        self.proof = proof
        self.coords = coords
        problem, expansion = proof.problem, proof.expansion
        datafit = problem.datafit
        first = int(datafit.shift_invariant)  # if a common shift changes nothing, one is held
        intercepts = proof.design.coordinates(coords[:0], problem.needs_intercept_step, first)
        self.places = np.append(proof.places[coords], intercepts)
        self.factors = np.append(proof.factors[coords], np.ones(len(intercepts)))
        self.gradient = proof.gradient[self.places] * self.factors

        h, share = datafit.least_curvature(expansion.z, expansion.h)
        rising = np.sort(self.places)
        positions = rising.searchsorted(self.places)
        H = Information(replace(expansion, h=h), rising).matrix()[np.ix_(positions, positions)]
        self.of_loss = share * H * np.outer(self.factors, self.factors)
        sizes = largest_curvature * proof.squares()[self.places] * self.factors**2
        self.margins = len(H) * (PRODUCT_ROUNDING if datafit.separable else DIFFERENCE_ROUNDING) * sizes

    def fit(self, largest_penalty: float) -> bool:
        """Find it from the present bounds and the region's. Return whether there is one.

        A coordinate that has bounds gets its margin as more curvature, which the radius pays for. So columns that
        repeat each other leave M with an inverse. Any other coordinate loses its margin.
        """
        proof = self.proof
        widths = np.full(len(self.places), np.inf)
        widths[: len(self.coords)] = np.minimum(proof.widths(), proof.sizes(largest_penalty) + np.abs(proof.w))[
            self.coords
        ]
        is_bounded = widths < np.inf
        M = self.of_loss + self.of_penalty(largest_penalty)
        margins = self.margins + len(M) * PRODUCT_ROUNDING * M.diagonal()
        margins[(margins == 0) & is_bounded] = proof.gap / widths[(margins == 0) & is_bounded] ** 2
        M.flat[:: len(M) + 1] += np.where(is_bounded, margins, -margins)
        factor = Cholesky(M, damping=0.0, retry=False)
        if not factor.exists:
            return False
        self.roots = factor.inverse_root()
        if proof.gap < np.inf:
            self.radius = float(np.sqrt(2 * proof.gap + 2 * margins[is_bounded] @ widths[is_bounded] ** 2))
        else:  # with no penalty, the loss is higher than at w beyond twice the Newton step
            self.radius = float(np.sqrt(4 * np.sum((self.roots @ self.gradient) ** 2) + 2 * proof.rounding))
        return True

    def of_penalty(self, largest_penalty: float) -> Floats:
        """A group term curves across the direction of its group, by at least its strength times |w| / |w + D|^2."""
        proof, coords = self.proof, self.coords
        R = proof.R
        M = np.zeros(self.of_loss.shape)
        M[np.diag_indices(len(coords))] = R.l2[coords]
        if not R.grouped:
            return M
        blocks = np.searchsorted(R.starts, coords, "right") - 1
        largest = np.maximum(np.abs(proof.lower), np.abs(proof.upper))[coords]
        for block in np.unique(blocks[proof.w[coords] != 0]).tolist():
            own = np.flatnonzero(blocks == block)
            w = proof.w[coords[own]]
            length = np.linalg.norm(w)
            if R.group[block]:
                longest = min(np.linalg.norm(largest[own]), largest_penalty / R.group[block])
                curvature = R.group[block] * length / max(longest, length) ** 2
                M[np.ix_(own, own)] += curvature * (np.eye(len(w)) - np.outer(w, w) / length**2)
        return M

    def half_widths(self) -> Floats:
        return self.radius * np.linalg.norm(self.roots, axis=0)[: len(self.coords)]

    def largest_fall(self) -> float:
        """Return the most by which the loss can fall within it."""
        return self.radius * float(np.linalg.norm(self.roots @ self.gradient))

    def largest_move(self) -> float:
        """Return the most by which a score can change within it."""
        design = self.proof.design
        squares = np.zeros((design.n_outputs, design.n_rows))
        for strip in design.strips(len(self.roots)):
            scores = design.scores(design.spread(self.places, self.roots[strip] * self.factors))
            if design.problem.datafit.couples_outputs:  # a softmax ignores what its scores have in common
                scores -= scores.mean(axis=1, keepdims=True)
            squares += np.einsum("mki,mki->ki", scores, scores)
        return self.radius * float(np.sqrt(squares[:, self.proof.problem.datafit.shares > 0].max()))
