"""The fields of results, paths and cross-validations."""

from math import prod
from typing import Any, get_args

import numpy as np

from .._data.features import Features
from .._model.likelihood import Freedom, Likelihood
from .._model.specification import Specification
from .._util.types import Floats
from ..cv import CVResult
from ..result import Path, Result, Solution, Status, Trace
from .codecs import FLAG, INTEGER, NUMBER, TEXT, ListOf, Nullable, Numbers, OneOf, Record, expect
from .features import FEATURES, PLACES, VECTOR, WITH_GAPS, is_rising
from .values import AnyValue

RESPONSES = None, "value", "count", "probability", "class", "proportion", "risk"
MOST_COEFFICIENTS = 2**31  # of one point of a path

COEF = Numbers(axes=(1, 2))
INTERCEPT = Numbers(axes=(0, 1))
LIKELIHOOD = {"family": Nullable(TEXT), "total_weight": NUMBER, "n_observations": INTEGER, "constant": NUMBER}
FREEDOM = {"fixed": INTEGER, "free": PLACES, "repeats": PLACES, "originals": PLACES}
FREEDOM |= dict.fromkeys(("has_intercept", "ignores_shifts", "counts_shrinkage"), FLAG)

SPECIFICATION: dict[str, Any] = {
    "loss": Nullable(TEXT),
    "response": Nullable(TEXT),
    "features": FEATURES,
    "null_loss": NUMBER,
    "widths": ListOf(INTEGER),
    "likelihood": Nullable(Record(Likelihood, LIKELIHOOD)),  # type: ignore[arg-type]
    "freedom": Nullable(Record(Freedom, FREEDOM)),  # type: ignore[arg-type]
}
RECORD: dict[str, Any] = {  # of how a fit went
    "objective": NUMBER,
    "gap": NUMBER,
    "status": TEXT,
    "n_passes": INTEGER,
    "mean_loss": NUMBER,
    "info": ListOf(AnyValue(OneOf())),
    "trace": Nullable(Record(Trace, {"objective": WITH_GAPS, "passes": PLACES, "seconds": VECTOR})),
}


def require_columns(features: Features | None, d: int) -> None:
    expect(
        d > 0 and (features is None or features.starts[-1] == d), "must have a coefficient for each column and level"
    )


def as_specification(d: int, parts: dict[str, Any]) -> Specification:
    specification = Specification(**{name: parts[name] for name in SPECIFICATION})
    expect(specification.response in RESPONSES, "has an unknown response")
    require_columns(specification.features, d)
    if likelihood := specification.likelihood:
        expect(likelihood.n_observations >= 0, "has a negative number of observations")
    if freedom := specification.freedom:
        places = np.concatenate([freedom.free, freedom.repeats, freedom.originals])
        expect(((places >= 0) & (places < d)).all(), "counts a column that it does not have")
        expect(len(freedom.repeats) == len(freedom.originals), "must have an original for each repeated column")
    return specification


def as_solution(places: Any, values: Floats, intercept: Floats, mean_loss: float, **record: Any) -> Solution:
    expect(record["status"] in get_args(Status), "has an unknown status")
    expect(len(places) == len(values), "must have a value for each place")
    return Solution(places, values, intercept, loss=mean_loss, **record)


def as_result(coef: Floats, intercept: Floats, **parts: Any) -> Result:
    expect(coef.size and intercept.shape == coef.shape[:-1], "must have an intercept for each output")
    record = {name: parts[name] for name in RECORD}
    solution = as_solution(np.arange(coef.size), coef.ravel(), intercept.ravel(), **record)
    return solution.expand(coef.shape, as_specification(coef.shape[-1], parts))


def of_result(result: Result) -> dict[str, Any]:
    private = {"mean_loss": result._loss, "info": result._info, "trace": result.trace}
    return vars(result) | private | result._specification._asdict()


RESULT = Record(as_result, {"coef": COEF, "intercept": INTERCEPT, **SPECIFICATION, **RECORD}, of_result)
POINT = Record(
    as_solution,
    {"places": PLACES, "values": VECTOR, "intercept": VECTOR, **RECORD},
    lambda point: point._asdict() | {"mean_loss": point.loss},
)


def as_path(alphas: Floats, coef_shape: tuple[int, ...], points: list[Solution], **parts: Any) -> Path:
    is_possible = len(coef_shape) in (1, 2) and min(coef_shape) > 0 and prod(coef_shape) <= MOST_COEFFICIENTS
    expect(is_possible, "has an impossible coef_shape")
    expect(len(alphas) == len(points) > 0, "must have a point for each alpha")
    for point in points:
        expect((point.places >= 0).all() and is_rising(np.sort(point.places), prod(coef_shape)), "has a wrong place")
        expect(len(point.intercept) == prod(coef_shape[:-1]), "must have an intercept for each output")
    return Path(alphas, points, coef_shape, _specification=as_specification(coef_shape[-1], parts))


def of_path(path: Path) -> dict[str, Any]:
    return vars(path) | {"points": list(map(path._solution, range(len(path))))} | path._specification._asdict()


PATH = Record(
    as_path, {"alphas": VECTOR, "coef_shape": ListOf(INTEGER), "points": ListOf(POINT, list), **SPECIFICATION}, of_path
)


def as_cv_result(**parts: Any) -> CVResult:
    result = CVResult(**parts)
    expect(len(result.scores) and result.scores.shape[1] == len(result.path), "must have a score for each alpha")
    return result


CV_RESULT = Record(
    as_cv_result,
    {
        "scores": Numbers(axes=(2,), is_finite=False),
        "score_name": TEXT,
        "path": PATH,
        "best_relax": NUMBER,
        "relax": Nullable(VECTOR),
        "relax_scores": Nullable(Numbers(axes=(3,), is_finite=False)),
    },
)
RESULTS = {"result": (Result, RESULT), "path": (Path, PATH), "cross-validation": (CVResult, CV_RESULT)}
