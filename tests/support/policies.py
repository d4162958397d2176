"""A small frame for the tests of formulas, with a rare level and a repeated column."""

import numpy as np
import pandas as pd


def policies(n=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n).round(1),
            "value": rng.gamma(2, size=n),
            "noise": rng.standard_normal(n),
            "band": rng.integers(1, 7, n),
            "sex": rng.choice(["F", "M"], n),
            "area": rng.choice(["city", "coast", "farm"], n),
            "years": rng.uniform(0.3, 1, n),
        }
    )
    frame.loc[:2, "area"] = "isle"
    frame["copy"] = frame.value
    z = 0.5 * np.sin(frame.age / 10) + 0.2 * frame.value - 0.6 * (frame.band > 3) + 0.3 * (frame.sex == "M")
    frame["y"] = rng.normal(z, 0.3)
    frame["claims"] = rng.poisson(frame.years * np.exp(1 + z))
    frame["flag"] = rng.logistic(2 * z) > 0
    frame["time"] = rng.exponential(np.exp(-z))
    frame["event"] = rng.random(n) < 0.8
    return frame


DATA = policies()
