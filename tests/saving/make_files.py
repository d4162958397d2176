"""Writes files of the present version. When that changes, add files and keep the old ones: they must load."""

import json
from pathlib import Path

from policies import policies

import blockcd as bc
from blockcd.saving import VERSION

FOLDER = Path(__file__).parent / f"version-{VERSION}"
DATA = policies(60)
FORMULA = "sex * scale(value) + s(age, df=2) + fuse(noise, bins=3) + C(band, Sum) + offset(log(years))"


def models():
    frame = DATA[["age", "sex", "value"]]
    problem = bc.Problem.from_formula(f"claims ~ {FORMULA}", DATA, "poisson", bc.Penalty(l1=0.01))
    yield "result", bc.solve(problem), list(DATA)
    problem = bc.Problem(frame, DATA.y, penalty=bc.Penalty(l1=1), reference="first", missing="mean")
    yield "path", bc.solve_path(problem, 2), list(frame)
    yield (
        "classifier",
        bc.ClassifierCV(penalty=bc.Fused(l2=1, fused=1), alphas=[0.1], cv=2).fit(frame, DATA.area),
        list(frame),
    )
    yield "additive", bc.SparseAdditiveRegressor(df=2).fit(frame, DATA.y), list(frame)
    yield "cox", bc.CoxRegressor(formula="value + strata(sex)").fit(DATA[:12], DATA[:12][["time", "event"]]), list(DATA)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    expected = {}
    for name, model, columns in models():
        bc.save(model, FOLDER / f"{name}.json")
        method = next(one for one in ("predict_survival_function", "predict_proba", "predict") if hasattr(model, one))
        rows = DATA[columns][:3]
        expected[name] = {
            "rows": rows.to_dict("list"),
            "method": method,
            "values": getattr(model, method)(rows).tolist(),
        }
    (FOLDER / "expected.json").write_text(json.dumps(expected))
