"""The suites: which problems are raced, by name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from datasets import dense, paper, stored, text
from objective import Case

Recipe = Callable[[], Case]


class Stored(NamedTuple):
    """A case that needs `<file>.npz` from the data folder."""

    file: str
    how: dict[str, Any]


def real(file: str, loss: str, **how: Any) -> Stored:
    return Stored(file, dict(how, loss=loss))


def papers(prefix: str = "", **size: int) -> dict[str, Recipe]:
    return {
        f"{prefix}{name}-{setting}": partial(paper, loss, setting, **size)
        for name, loss in [("enet", "squared"), ("logistic", "logistic")]
        for setting in ("I", "II", "III", "IV")
    }


def gauss(*args: Any, **how: Any) -> Recipe:
    return partial(dense, *args, **how)


CORE: dict[str, Any] = {
    **papers(),
    "tall-path": gauss("squared", "IV", 50_000, 500, support=100, depth=1e-3, points=100),
    "tall-logistic": gauss("logistic", "IV", 50_000, 500, support=100, depth=1e-2),
    "wide-path": gauss("squared", "IV", 200, 10_000, support=20, size=2, depth=1e-2, points=100),
    "text-lasso": partial(text, "squared", depth=2e-2),
    "text-logistic": partial(text, "logistic", depth=2e-2),
    "leukemia-path": real("leukemia", "squared", depth=1e-2, points=100),
    "leukemia-logistic": real("leukemia", "logistic", depth=1e-2, points=100),
    "news-lasso": real("news20", "squared", depth=1e-2),
    "news-enet-path": real("news20", "squared", depth=1e-2, points=30, l1_ratio=0.5),
    "news-logistic": real("news20", "logistic", depth=1e-2),
}

MODELS: dict[str, Any] = {
    "group-wide": gauss("squared", "IV", 500, 10_000, support=10, group_size=10, depth=2e-2, points=50),
    "group-tall": gauss("squared", "IV", 10_000, 1000, support=20, group_size=5, depth=1e-3, points=50),
    "group-logistic": gauss("logistic", "IV", 1000, 5000, support=10, group_size=5, depth=5e-2, points=50),
    "ames-group": real("ames", "squared", grouped=True, depth=1e-3, points=100),
    "multinomial-path": gauss("multinomial", "IV", 1000, 2000, support=20, outputs=5, depth=0.1, points=30),
    "multinomial-joint": gauss(
        "multinomial", "IV", 1000, 2000, support=20, outputs=5, joint=True, depth=0.1, points=30
    ),
    "multinomial-text": partial(text, "multinomial", 5000, 50_000, topics=10, depth=0.1),
    "srbct-joint": real("srbct", "multinomial", joint=True, depth=1e-2, points=100),
    "multitask-path": gauss("squared", "IV", 300, 3000, support=20, outputs=20, joint=True, depth=0.1, points=30),
    "multitask-single": gauss("squared", "II", 1000, 5000, support=50, outputs=30, joint=True, depth=5e-2),
    "svm-dense": gauss("hinge", "IV", 20_000, 200, support=100, depth=100),
    "svm-text": partial(text, "hinge", depth=1),
    "news-svm": real("news20", "hinge", depth=1),
    "poisson-tall": gauss("poisson", "IV", 50_000, 200, support=40, size=0.2, intercept=True, l1_ratio=0.5, depth=1e-2),
    "poisson-path": gauss("poisson", "IV", 1000, 4000, support=20, size=0.3, intercept=True, depth=5e-2, points=50),
}

CARRY: dict[str, Any] = {
    "enet-small": partial(paper, "squared", "II", 500, 1000, seed=1),
    "enet-tall": partial(paper, "squared", "III", 8000, 1500, seed=2),
    "logistic-wide": partial(paper, "logistic", "IV", 700, 12_000, seed=3),
    "lasso-deep": gauss("squared", "IV", 1000, 5000, support=100, seed=4, depth=1e-2),
    "lasso-shallow": gauss("squared", "I", 1000, 20_000, support=50, seed=5, depth=0.2),
    "correlated-path": gauss("squared", "II", 400, 4000, support=40, seed=6, depth=2e-2, points=50),
    "logistic-enet-path": gauss(
        "logistic", "IV", 1000, 3000, support=30, size=1, seed=7, l1_ratio=0.5, depth=5e-2, points=50
    ),
    "text-path": partial(text, "squared", 5000, 50_000, seed=8, depth=5e-2, points=30),
    "gasoline-path": real("gasoline", "squared", depth=1e-3, points=100),
    "riboflavin-path": real("riboflavin", "squared", depth=1e-2, points=100),
    "spambase-logistic": real("spambase", "logistic", depth=1e-3, points=100),
    "ames-path": real("ames", "squared", depth=1e-3, points=100),
    "diabetes-path": real("diabetes", "squared", matrix="X2", depth=1e-3, points=100),
    "sms-lasso": real("sms", "squared", depth=1e-2),
    "sms-logistic": real("sms", "logistic", depth=2e-2, points=30),
}


def by_rows(case: Case) -> Case:
    return replace(case, X=case.X.tocsr() if case.sparse else np.ascontiguousarray(case.X))


def standardized(case: Case) -> Case:
    new = replace(case, intercept=True, standardize=True)
    if not case.sparse:
        return new
    # Sparse columns are far from unit variance: move alpha so that as many of them compete as before.
    rank = np.sum(case.entry_points() > case.alphas[-1])
    return replace(new, alphas=case.alphas * np.sort(new.entry_points())[-rank] / case.alphas[-1])


VARIANTS: dict[str, Callable[[Case], Case]] = {
    "rows": by_rows,
    "float32": lambda case: replace(case, X=case.X.astype("f4"), y=case.y.astype("f4")),
    "intercept": lambda case: replace(case, intercept=True),
    "weights": lambda case: replace(case, weights=np.random.default_rng(0).uniform(0.5, 1.5, len(case.y))),
    "standardize": standardized,
}


def with_variants(name: str) -> dict[str, Recipe]:
    """The plain case, then each form of it as "name+variant"."""

    def build(variant: str) -> Case:
        return VARIANTS[variant](CORE[name]())

    return {name: CORE[name]} | {f"{name}+{variant}": partial(build, variant) for variant in VARIANTS}


SUITES: dict[str, dict[str, Any]] = {
    "core": CORE,
    "models": MODELS,
    "carry": CARRY,
    "inputs": {
        label: recipe
        for name in ("enet-II", "logistic-I", "wide-path", "text-lasso")
        for label, recipe in with_variants(name).items()
    },
    "large": papers("large-", n=10_000, d=20_000),
}


def select(names: list[str], suite: str, folder: Path | None) -> dict[str, Recipe]:
    """The named cases of any suite, or else those of one suite that there is data for."""
    known = {name: recipe for cases in SUITES.values() for name, recipe in cases.items()}
    chosen = {}
    for name in names or SUITES[suite]:
        if name not in known:
            raise ValueError(f"unknown case {name!r}; choose from {', '.join(known)}")
        recipe = known[name]
        if not isinstance(recipe, Stored):
            chosen[name] = recipe
        elif folder and (path := folder / f"{recipe.file}.npz").exists():
            chosen[name] = partial(stored, path, **recipe.how)
        elif names:
            raise ValueError(f"{name} needs --data with a folder that holds {recipe.file}.npz")
    return chosen
