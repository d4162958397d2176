"""Columns that a scan need not read, because Cauchy-Schwarz keeps their gradients below their thresholds."""

from functools import cached_property

import numpy as np

from .._kernels.terms import Terms
from .._types import Floats, Indices
from ..certificate import WorkingSet
from ..problem import Form

SMALLEST_SCAN = 1e6  # nanoseconds: a shorter one is cheaper than the bounds


class Screen:
    """Two bounds. A column with few non-zeros is dormant at any dual point of moderate entries. And any gradient
    is near that of the last scan if the dual point is, as in the later rounds of one fit. Where the first applies,
    the second saves less than it costs.
    """

    def __init__(self, form: Form, terms: Terms) -> None:
        self.form, self.terms = form, terms
        self.dual: Floats | None = None  # of the last full scan
        self.products: Floats

    @cached_property
    def squares(self) -> Floats:
        return self.form.variance + (self.form.mean - self.form.design.centre) ** 2

    @cached_property
    def reach(self) -> Floats | None:
        """For each column, a bound on (gradient / l1)^2 per unit of the largest weight * dual^2 of a row."""
        layout, counts = self.form.layout, self.form.design.counts()
        if counts is None or self.terms.grouped:
            return None
        threshold = self.terms.arrays[0][:: layout.n_outputs] * (1 if layout.scale is None else layout.scale)
        with np.errstate(all="ignore"):
            return counts * self.squares / threshold / threshold

    def scan(self, ws: WorkingSet, duals: Floats, alpha: float) -> Floats:
        """X' times (points, outputs, rows). An entry below alpha times its threshold may be 0, or out of date."""
        design = self.form.design
        vectors = (duals * self.form.row_weight).reshape(-1, design.shape[0])
        if self.reach is not None:
            return design.correlate(vectors, self.awake(ws, duals, alpha, self.reach) if alpha else None)
        near = self.near(ws, duals[0], alpha) if len(duals) == 1 and alpha else None
        if near is None:
            products = design.correlate(vectors)
            self.dual, self.products = duals[-1], products[-duals.shape[1] :]
            return products
        products = self.products.copy()
        products[:, near] = design.correlate(vectors, near)[:, near]
        return products

    def awake(self, ws: WorkingSet, duals: Floats, alpha: float, reach: Floats) -> Indices:
        level = float((duals * duals * self.form.row_weight).max()) + 1e-300
        asleep = reach < 0.5 * alpha * (alpha / level)
        asleep[ws.features] = False
        return np.flatnonzero(~asleep)

    def near(self, ws: WorkingSet, dual: Floats, alpha: float) -> Indices | None:
        """The columns that may have reached their thresholds since the last scan, if they are few."""
        form, layout, terms = self.form, self.form.layout, self.terms
        if self.dual is None or form.design.scan_cost < SMALLEST_SCAN or 2 * len(ws.coords) > terms.size:
            return None
        distance = np.sqrt(form.average((dual - self.dual) ** 2))[:, None]
        bound = layout.gradient(np.abs(self.products) + 1.01 * distance * np.sqrt(self.squares))
        pressure = terms.pressure(bound)
        if layout.penalty.lower is not None or layout.penalty.upper is not None:  # the sign matters
            pressure = (np.add if terms.grouped else np.maximum)(pressure, terms.pressure(-bound))
        doubtful = ~(pressure < 0.99 * alpha) | ws.holds
        wanted = np.zeros(form.design.shape[1], bool)
        wanted[layout.locate(terms.take(np.flatnonzero(doubtful))[1])[0]] = True
        near = np.flatnonzero(wanted)
        return near if len(near) < 0.4 * len(wanted) else None
