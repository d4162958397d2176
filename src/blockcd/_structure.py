"""Lays out what ties coefficients together: a fused term, constraints, an L2 matrix, and groups that overlap."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ._data.features import Features
from ._data.overlap import Memberships
from ._model.structure import Overlap, Structure, feasible_point
from ._regulariser import Layout, Regulariser
from ._regulariser.linear import LinearTerm
from ._util import semidefinite
from ._util import validation as check
from ._util.types import Floats, Indices
from .penalty import Penalty, as_csr, expand

PRECISION = 1e-10  # to which an L2 matrix must be symmetric and semidefinite


class Regularised(NamedTuple):
    regulariser: Regulariser
    layout: Layout
    structure: Structure | None = None
    overlap: Overlap | None = None


def is_structured(penalty: Penalty, constraints: Any, features: Features | None) -> bool:
    """Return whether there may be more to lay out than `expand` can."""
    has_terms = features is not None and features.differences is not None
    return has_terms or constraints is not None or penalty._ties_coefficients


@dataclass
class Structured:
    """A resolved penalty with its constraints, over d columns that are divided by any `scale`."""

    penalty: Penalty
    constraints: Any
    features: Features | None
    d: int
    n_outputs: int
    scale: Floats | None

    def regularised(self) -> Regularised:
        penalty, d = self.penalty, self.d
        every = np.arange(d)
        if not isinstance(penalty.groups, dict):
            return self.on_columns(penalty, every)
        penalty._check(d, self.n_outputs)
        is_base = np.isin(every, self.features.base_places() if self.features else ())
        members = Memberships.of(penalty.groups, penalty.group_weights, is_base)
        disjoint = on_members(penalty, members.firsts())
        if len(members.columns) == d or not penalty.group:
            return self.on_columns(disjoint, every)
        is_shared = np.bincount(members.columns) > 1
        for name in "lower", "upper":
            if (bound := getattr(penalty, name)) is not None:
                rule = "a column in several groups can have only a bound of 0, or none"
                check.require(name, ~is_shared | (bound == 0) | np.isinf(bound), rule, bound)
        latent = self.on_columns(on_members(penalty, members), members.columns)
        return Regularised(
            *expand(disjoint, d, self.n_outputs, self.scale), None, Overlap(members.columns, *latent[:3])
        )

    def on_columns(self, penalty: Penalty, columns: Indices) -> Regularised:
        """The penalty has a coefficient for each of some columns, which may repeat."""
        M = self.l2_matrix(repeats=len(columns) > self.d)
        scale = None if self.scale is None else self.scale[columns]
        R, layout = expand(penalty if M is None else replace(penalty, l2=0.0), len(columns), self.n_outputs, scale)

        # From the coordinates to the flattened coefficients of the standardised columns
        coords = np.arange(R.size)
        features, outputs = layout.locate(coords)
        shape = self.n_outputs * self.d, R.size
        sums = sp.csr_array((np.ones(R.size), (outputs * self.d + columns[features], coords)), shape)

        terms = [replace(term, D=term.D @ sums) for term in self.penalised_terms()]
        terms += [replace(term, D=term.D @ (sums * layout.factors(features))) for term in self.constraint_terms()]
        term = LinearTerm.joined([LinearTerm.at_zero(sums[:0], 0.0, 0.0), *terms]).without_idle_rows()
        if M is None and not len(term):
            return Regularised(R, layout)
        if not (R.convex and R.separable):
            raise ValueError(
                f"penalty: {type(penalty).__name__} cannot be combined with constraints, with l2_matrix, with fuse or "
                "monotone terms, or with both an L2 term and groups that overlap"
            )
        term.D.eliminate_zeros()
        term.D.sort_indices()
        feasible = feasible_point(term, R)
        if feasible is None:
            raise ValueError(
                "the constraints are infeasible: no coefficients meet all of them, together with any bounds, excluded "
                "columns and base levels"
            )
        M = sp.csr_array((R.size, R.size)) if M is None else sp.csr_array(sums.T @ self.for_each_output(M) @ sums)
        return Regularised(R, layout, Structure(term, M, feasible))

    def for_each_output(self, matrix: Any) -> Any:
        return matrix if self.n_outputs == 1 else sp.block_diag([matrix] * self.n_outputs, format="csr")

    def repeated(self, term: LinearTerm) -> LinearTerm:
        return replace(LinearTerm.joined([term] * self.n_outputs), D=self.for_each_output(term.D))

    def l2_matrix(self, repeats: bool) -> Any:
        """Return the matrix of the L2 term, unless that is a sum over the coordinates."""
        penalty, d = self.penalty, self.d
        M = penalty.l2_matrix
        if M is not None:
            if M.shape != (d, d):
                raise ValueError(f"l2_matrix must have the shape {(d, d)}, but its shape is {M.shape}")
            M = semidefinite.checked("l2_matrix", M, PRECISION)
        elif repeats:
            weights = np.broadcast_to(1.0 if penalty.weights is None else penalty.weights, d)
            M = sp.diags_array(np.where(np.isinf(weights), 0, weights))
        return penalty.l2 * M if M is not None and penalty.l2 else None

    def penalised_terms(self) -> list[LinearTerm]:
        terms = [self.penalty._linear_term(self.d, self.features)]
        if self.features and self.features.differences:
            terms.append(self.features.differences.times(self.penalty._fusion))
        return [self.repeated(term) for term in terms if term]

    def constraint_terms(self) -> list[LinearTerm]:
        """A constraint on d coefficients holds for each output."""
        terms = []
        for one in self.constraints or ():
            term = LinearTerm.between(one.A, one.lb, one.ub)
            if one.A.shape[1] not in (self.d, self.n_outputs * self.d):
                wanted = f"{self.d}" + f", or {self.n_outputs * self.d} for all outputs" * (self.n_outputs > 1)
                raise ValueError(
                    f"constraints: A must have one column per coefficient ({wanted}), not {one.A.shape[1]}"
                )
            terms.append(self.repeated(term) if one.A.shape[1] == self.d else term)
        return terms


def on_members(penalty: Penalty, members: Memberships) -> Penalty:
    """Return the penalty of the latent coefficients, whose groups are disjoint."""
    given = {name: getattr(penalty, name) for name in ("weights", "lower", "upper")}
    taken = {name: values[members.columns] for name, values in given.items() if np.ndim(values)}
    return replace(penalty, groups=members.labels, group_weights=members.weights, **taken)


def as_constraints(constraints: Any) -> list[Any] | None:
    """Return checked copies of one `LinearConstraint` or of several."""
    if constraints is None:
        return None
    from scipy.optimize import LinearConstraint  # it is slow to import

    copies = []
    for one in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if not isinstance(one, LinearConstraint):
            raise TypeError(f"constraints must be a scipy.optimize.LinearConstraint, not {check.type_name(one)}")
        A = as_csr("constraints.A", one.A)
        lower, upper = (np.broadcast_to(side, A.shape[0]).astype(float) for side in (one.lb, one.ub))
        check.require("constraints.lb", lower < np.inf, "it must be a number below inf", lower)
        check.require("constraints.ub", upper > -np.inf, "it must be a number above -inf", upper)
        check.require("constraints.lb", lower <= upper, "it exceeds ub, so the constraints are infeasible", lower)
        copies.append(LinearConstraint(A, lower, upper))
    return copies
