"""A simulated cohort, and what R makes of it. tests/inference/r/make.R writes both."""

from pathlib import Path

import numpy as np
import pandas as pd

import blockcd as bc

FOLDER = Path(__file__).parents[1] / "inference" / "r"
COHORT = pd.read_csv(FOLDER / "cohort.csv")
LINES = map(str.split, (FOLDER / "values.txt").read_text().splitlines())
R = {(model, name): np.array(values, float) for model, name, *values in LINES}

d = COHORT
X = d[["age", "dose", "site"]]
MODELS = {  # y, the loss and the options of each of R's fits
    "squared": (d.value, "squared", {}),
    "weighted": (d.value, "squared", dict(sample_weight=d.w)),
    "origin": (d.value, "squared", dict(fit_intercept=False)),
    "logistic": (d.flag, "logistic", dict(sample_weight=d.w)),
    "binomial": (d.successes / d.w, "logistic", dict(sample_weight=d.w)),
    "poisson": (d["count"], "poisson", dict(sample_weight=d.w, offset=np.log(d.exposure))),
    "quasi": (d["count"], bc.Tweedie(1), {}),
    "gamma": (d.cost, "gamma", dict(sample_weight=d.w)),
    "negative_binomial": (d["count"], bc.NegativeBinomial(2), {}),
    "multinomial": (d["class"], "multinomial", {}),
    "efron": (d[["time", "event"]], "cox", dict(fit_intercept=False)),
    "breslow": (d[["time", "event"]], bc.Cox("breslow"), dict(fit_intercept=False)),
    "delayed": (d[["start", "time", "event"]], "cox", dict(fit_intercept=False, sample_weight=d.w, strata=d.flag)),
}


def problem_of(model, X=X, **changes):
    y, loss, options = MODELS[model]
    return bc.Problem(X, y, loss, **dict(fit_intercept=True) | options | changes)
