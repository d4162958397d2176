"""The fields of what turns a caller's columns into those of a fit: names, levels, variants, splines and formulas."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._data.features import Features, Labels
from .._data.formula.expressions import Expression
from .._data.formula.fitted import Formula, FormulaFeatures
from .._data.formula.terms import Term
from .._data.formula.variables import Bins, Categories, Contrasts, Levels, Numbers, Spline
from .._data.splines import Curves
from .._data.summary.standardised import Standardised
from .._data.variants import Means
from .._util.types import Floats, Indices
from ..additive import SplineBasis
from . import codecs
from .codecs import INTEGER, NUMBER, TEXT, ListOf, MapOf, Nullable, OneOf, Record, expect
from .values import AnyValue

LONGEST_CODE = 2000  # characters of an expression, which bounds how deep it is

TEXTS = ListOf(TEXT)
LEVELS = ListOf(Nullable(TEXT))
VECTOR = codecs.Numbers()
MATRIX = codecs.Numbers(axes=(2,))
PLACES = codecs.Numbers(dtype=np.intp)
WITH_GAPS = codecs.Numbers(is_finite=False)


def is_rising(values: Any, limit: float = np.inf) -> bool:
    return bool((np.diff(values) > 0).all() and (values < limit).all())


# Columns


def variants_of(features: Features) -> dict[str, Any] | None:
    if not features.alleles:
        return None
    chromosomes, positions = features.loci or (None, None)
    means = features.means and features.means.values()
    counted, other = features.alleles
    return {"counted": counted, "other": other, "chromosomes": chromosomes, "positions": positions, "means": means}


VARIANTS = Record(
    dict,
    {
        "counted": TEXTS,
        "other": TEXTS,
        "chromosomes": Nullable(TEXTS),
        "positions": Nullable(codecs.Numbers(dtype=np.int64)),
        "means": Nullable(WITH_GAPS),
    },
    dict,
)


def as_features(variants: dict[str, Any] | None, **parts: Any) -> Features:
    features = Features(**parts)
    count = len(features.columns)
    expect(all(j < count and len(set(own)) == len(own) > 0 for j, own in features.levels.items()), "has wrong levels")
    expect(features.orders.keys() <= features.levels.keys(), "orders a column that has no levels")
    expect(all(base in features.levels.get(j, ()) for j, base in features.bases.items()), "has an unknown base level")
    expect(features.fills is None or len(features.fills) == count, "must have a fill for each column")
    if variants is None:
        return features
    expect(all(own is None or len(own) == count for own in variants.values()), "must describe each variant")
    expect((variants["chromosomes"] is None) == (variants["positions"] is None), "must have whole loci, or none")
    loci = () if variants["positions"] is None else (np.array(variants["chromosomes"], object), variants["positions"])
    means = None if variants["means"] is None else Means([(variants["means"], slice(None))])
    return replace(features, alleles=(variants["counted"], variants["other"]), loci=loci, means=means)


COLUMNS = Record(
    as_features,
    {
        "columns": TEXTS,
        "levels": MapOf(LEVELS, by_position=True),
        "orders": MapOf(LEVELS, by_position=True),
        "bases": MapOf(Nullable(TEXT), by_position=True),
        "fills": Nullable(WITH_GAPS),
        "variants": Nullable(VARIANTS),
    },
    lambda features: vars(features) | {"variants": variants_of(features)},
)


def as_standardised(columns: Features, deviations: Floats) -> Standardised:
    expect(columns.means and columns.loci and not len(columns.others), "must have variants alone, with their means")
    expect(len(deviations) == len(columns.columns) and (deviations > 0).all(), "must have a deviation for each")
    variants = {name: getattr(columns, name) for name in ("columns", "alleles", "loci", "means")}
    return Standardised(**variants, deviations=deviations)


STANDARDISED = Record(
    as_standardised,
    {"columns": COLUMNS, "deviations": VECTOR},
    lambda features: {"columns": features, "deviations": features.deviations},
)


# Splines


def as_curves(low: float, high: float, knots: Floats, coefs: Floats, degree: int) -> Curves:
    expect(np.isfinite(high - low) and low <= high, "must have a finite range")
    expect(degree in (0, 1, 3) and len(knots) == len(coefs) + degree + 1, "must have knots that fit its degree")
    expect(len(coefs) > degree and coefs.size and (np.diff(knots) >= 0).all(), "must have rising knots")
    expect(knots[degree] == 0 and knots[len(coefs)] == 1, "must have knots that reach from 0 to 1")
    return Curves(low, high, knots, coefs, degree)


CURVES = Record(as_curves, {"low": NUMBER, "high": NUMBER, "knots": VECTOR, "coefs": MATRIX, "degree": INTEGER})


# Formulas


def as_expression(code: str, states: list[dict[str, Any]]) -> Expression:
    expect(len(code) <= LONGEST_CODE, "is too long")
    expression = Expression(code, states)
    expression.require_stored()
    return expression


def of_expression(expression: Expression) -> dict[str, Any]:
    expression.require_stored()
    return vars(expression)


EXPRESSION = Record(as_expression, {"code": TEXT, "states": ListOf(MapOf(AnyValue(OneOf())), list)}, of_expression)
VARIABLE: dict[str, Any] = {"label": TEXT, "expression": EXPRESSION}


def as_bins(**parts: Any) -> Bins:
    bins = Bins(**parts)
    expect(
        is_rising(bins.edges) and len(bins.suffixes) == len(bins.edges) + 1, "must have rising edges between its bins"
    )
    return bins


def as_contrasts(**parts: Any) -> Contrasts:
    found = Contrasts(**parts)
    expect(found.matrix.shape == (len(found.factor.levels), len(found.suffixes)), "must have a row for each level")
    return found


FACTOR = Record(Levels, VARIABLE | {"levels": LEVELS})
VARIABLES = OneOf(
    {
        "numbers": (Numbers, Record(Numbers, VARIABLE | {"suffixes": TEXTS})),
        "levels": (Levels, FACTOR),
        "bins": (Bins, Record(as_bins, VARIABLE | {"edges": VECTOR, "suffixes": TEXTS})),
        "spline": (Spline, Record(Spline, VARIABLE | {"curves": CURVES})),
        "contrasts": (Contrasts, Record(as_contrasts, {"factor": FACTOR, "matrix": MATRIX, "suffixes": TEXTS})),
    }
)


def as_formula(variables: tuple[Any, ...], terms: tuple[dict[str, Any], ...], held: Indices, **parts: Any) -> Features:
    by_label = {one.label: one for one in variables}
    found = tuple(Term(tuple(by_label[label] for label in term["variables"]), term["cells"]) for term in terms)
    expect(len(found) > 0, "must have a term")
    for term in found:
        cells = term.cells
        expect(term.variables and prod(term.shape) <= codecs.LARGEST_INTEGER, "has a term of an impossible size")
        expect(len(cells) and cells[0] >= 0 and is_rising(cells, prod(term.shape)), "has cells that are out of order")
        n_numeric = prod(len(one.suffixes) for one in term.variables if not isinstance(one, Categories))
        expect(n_numeric <= len(cells), "has a term with too few cells")
    features = FormulaFeatures(tuple(term.label for term in found), formula=Formula(terms=found, **parts), held=held)
    expect((held >= 0).all() and is_rising(held, features.starts[-1]), "has an unknown base level")
    return replace(features, levels={j: tuple(term.names()) for j, term in enumerate(found) if term.is_whole_factor})


def of_formula(features: FormulaFeatures) -> dict[str, Any]:
    formula = features.formula
    terms = [{"variables": [one.label for one in term.variables], "cells": term.cells} for term in formula.terms]
    return vars(formula) | {"variables": formula.variables, "terms": terms, "held": features.held}


FORMULA = Record(
    as_formula,
    {
        "text": TEXT,
        "variables": ListOf(VARIABLES),
        "terms": ListOf(Record(dict, {"variables": TEXTS, "cells": PLACES}, dict)),
        "held": PLACES,
        "offsets": ListOf(EXPRESSION),
        "strata": ListOf(EXPRESSION),
        "fills": MapOf(NUMBER),
    },
    of_formula,
)
FEATURES = Nullable(
    OneOf(
        {
            "columns": (Features, COLUMNS),
            "labels": (Labels, Record(Labels, {"columns": TEXTS})),
            "standardised": (Standardised, STANDARDISED),
            "formula": (FormulaFeatures, FORMULA),
        }
    )
)


def as_basis(df: int, extrapolation: str, features: Features | None, curves: tuple[Curves, ...]) -> SplineBasis:
    expect(extrapolation in ("constant", "linear"), "has an unknown extrapolation")
    expect(curves and (features is None or features.starts[-1] == len(curves)), "must have curves for each column")
    basis = object.__new__(SplineBasis)
    vars(basis).update(
        df=df, extrapolation=extrapolation, feature_names=features and features.columns, _features=features
    )
    basis._hold(list(curves))
    return basis


BASIS = Record(
    as_basis,
    {"df": INTEGER, "extrapolation": TEXT, "features": FEATURES, "curves": ListOf(CURVES)},
    lambda basis: vars(basis) | {"features": basis._features, "curves": basis._curves},
)
