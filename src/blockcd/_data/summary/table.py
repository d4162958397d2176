"""Reads a table of marginal effects, with the columns of `plink2 --glm` or of the GWAS Catalog's format (GWAS-SSF)."""

import os
from importlib.util import find_spec
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from ..._util import validation as check
from ..._util.types import Array, Floats
from ..columns import wrapped
from ..features import listed
from ..frames import column_labels, is_frame
from ..plink_text import MISSING, as_integer, encoding_of

# The titles of each column, in capitals and with no #. PLINK 2's come first, and the first that is found counts.
NAME = "ID", "RSID", "SNP", "VARIANT_ID"
CHROMOSOME = "CHROM", "CHROMOSOME", "CHR"
POSITION = "POS", "BASE_PAIR_LOCATION", "BP"
EFFECT_ALLELE = "A1", "EFFECT_ALLELE"
OTHER_ALLELE = "OMITTED", "AX", "OTHER_ALLELE", "A2"
SAMPLE_SIZE = "OBS_CT", "N"
STATISTIC = "T_STAT", "Z_STAT", "Z"
EFFECT = ("BETA",)
RATIO = "OR", "ODDS_RATIO", "HAZARD_RATIO"
STANDARD_ERROR = "SE", "LOG(OR)_SE", "STANDARD_ERROR"
P_VALUE = "P", "P_VALUE"
MINUS_LOG_P = "NEG_LOG10_P", "LOG10_P", "NEG_LOG_10_P_VALUE"
ADDITIVE_TEST = "ADD"  # PLINK's other rows are of covariates, or of other models


class Effects(NamedTuple):
    """For each variant, its correlation with the trait, which is NaN if the table does not give it."""

    names: Array
    chromosomes: Array
    positions: Floats
    effect_alleles: Array
    other_alleles: Array
    correlations: Floats


class Table:
    def __init__(self, frame: Any) -> None:
        self.labels = column_labels(frame)
        self.titles = [str(label).strip().upper().removeprefix("#") for label in self.labels]
        self.frame = wrapped(frame)

    def has(self, titles: tuple[str, ...]) -> bool:
        return not set(titles).isdisjoint(self.titles)

    def require(self, what: str, *choices: tuple[str, ...]) -> None:
        if not any(map(self.has, choices)):
            wanted = ", ".join(title for titles in choices for title in titles)
            found = listed(list(map(repr, self.labels)))
            raise ValueError(f"statistics needs a column of {what}, titled one of {wanted}. It has {found}")

    def place(self, titles: tuple[str, ...]) -> int:
        return next(self.titles.index(title) for title in titles if title in self.titles)

    def texts(self, titles: tuple[str, ...]) -> Array:
        """Return "" where a value, or the whole column, is missing."""
        if not self.has(titles):
            return np.full(len(self.frame), "", object)
        texts = (str(value).strip() for value in self.frame[:, self.place(titles)].to_list())
        return np.array(["" if is_missing(text) else text for text in texts], object)

    def numbers(self, titles: tuple[str, ...]) -> Floats:
        """Return NaN where a value, or the whole column, is missing."""
        if not self.has(titles):
            return np.full(len(self.frame), np.nan)
        column = self.frame[:, self.place(titles)]
        if column.dtype.is_numeric():
            return np.array(column.to_list(), float) if column.null_count() else column.to_numpy().astype(float)
        numbers = np.full(len(column), np.nan)
        for i, text in enumerate(self.texts(titles)):
            try:
                numbers[i] = float(text or "nan")
            except ValueError:
                where = f"row {i} of the column {self.labels[self.place(titles)]!r} of statistics"
                raise ValueError(f"{where} holds {text!r}, which is not a number. Check the decimal mark") from None
        return numbers


def is_missing(text: str) -> bool:
    return len(text) < 5 and text.upper().strip("#<>") in MISSING


def read_effects(statistics: Any, n: float | None) -> Effects:
    """`n` is the sample size wherever the table gives none."""
    table = Table(as_frame(statistics))
    table.require("effect alleles", EFFECT_ALLELE)
    table.require("other alleles", OTHER_ALLELE, ("REF",))
    table.require("the names or the positions of the variants", NAME, POSITION)
    effect_alleles = table.texts(EFFECT_ALLELE)
    effects = Effects(
        table.texts(NAME),
        np.array(list(map(as_integer, table.texts(CHROMOSOME))), object),
        table.numbers(POSITION),
        effect_alleles,
        other_alleles(table, effect_alleles),
        correlations(table, n),
    )
    return of_additive_test(effects, table.texts(("TEST",)))


def of_additive_test(effects: Effects, tests: Array) -> Effects:
    """A variant that has only other tests keeps one row with no correlation, so that it is reported as dropped."""
    is_additive = np.array([test.upper() in (ADDITIVE_TEST, "") for test in tests], bool)
    if not is_additive.any():
        raise ValueError(f"statistics has no rows, or none of the additive test, which PLINK calls {ADDITIVE_TEST}")
    if is_additive.all():
        return effects
    keys = list(zip(effects.names, effects.chromosomes, np.nan_to_num(effects.positions), strict=True))
    tested = set(compress(keys, is_additive))
    untested = {key: i for i, key in enumerate(keys) if key not in tested}
    is_kept = is_additive.copy()
    is_kept[list(untested.values())] = True
    effects = effects._replace(correlations=np.where(is_additive, effects.correlations, np.nan))
    return Effects(*(column[is_kept] for column in effects))


def as_frame(statistics: Any) -> Any:
    if is_frame(statistics):
        return statistics
    if not isinstance(statistics, str | os.PathLike):
        raise TypeError(f"statistics must be a data frame or the path of a table, not {check.type_name(statistics)}")
    if not find_spec("pandas"):
        raise ImportError("to read statistics from a path, install pandas. Otherwise pass a polars or Arrow frame")
    import pandas as pd

    path = os.fspath(statistics)
    try:
        return pd.read_csv(path, sep="\t", dtype=str, index_col=False, encoding=encoding_of(path)).dropna(how="all")
    except ValueError as error:
        raise ValueError(f"{path} must have a line of titles, and tabs between its fields: {error}") from None


def other_alleles(table: Table, effect_alleles: Array) -> Array:
    """PLINK tests either allele of a site, and by default names only its reference and its alternate."""
    if not table.has(("REF",)) or not table.has(("ALT",)):
        return table.texts((*OTHER_ALLELE, "REF"))
    reference = table.texts(("REF",))
    return np.where(effect_alleles == reference, table.texts(("ALT",)), reference)


def correlations(table: Table, n: float | None) -> Floats:
    """In a regression on one variant, t = r sqrt((n - 2) / (1 - r^2))."""
    if n is None and not table.has(SAMPLE_SIZE):
        raise ValueError(f"statistics has no column {' or '.join(SAMPLE_SIZE)}, so pass the study's sample size as n")
    sizes = table.numbers(SAMPLE_SIZE)
    if n is not None:
        sizes[np.isnan(sizes)] = n
    t = test_statistics(table)
    with np.errstate(all="ignore"):
        return np.where(sizes > 2, t / np.sqrt(sizes - 2 + t * t), np.nan)


def test_statistics(table: Table) -> Floats:
    """Take a row's own if it has one; or else its effect over its standard error; or else that of its p-value."""
    table.require("effects", STATISTIC, EFFECT, RATIO)
    table.require("their standard errors or p-values", STATISTIC, STANDARD_ERROR, P_VALUE, MINUS_LOG_P)
    with np.errstate(all="ignore"):
        effects = first_finite(table.numbers(EFFECT), np.log(table.numbers(RATIO)))
        errors = table.numbers(STANDARD_ERROR)
        t = first_finite(table.numbers(STATISTIC), effects / np.where(errors > 0, errors, np.nan))
        if np.isfinite(t).all():
            return t
        log_p = first_finite(-np.log(10) * table.numbers(MINUS_LOG_P), np.log(table.numbers(P_VALUE)))
        return first_finite(t, -np.sign(effects) * ndtri_exp(np.where(log_p <= 0, log_p, np.nan) - np.log(2)))


def first_finite(first: Floats, second: Floats) -> Floats:
    return np.where(np.isfinite(first), first, second)
