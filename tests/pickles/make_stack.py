"""Wrote stack-2.pickle. A new stored format gets a new file, and this one stays as it is."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import blockcd as bc

sizes = pd.DataFrame({"size": pd.Categorical(["high", "low"] * 3, ["low", "high"], ordered=True)})
stack = bc.hstack([sizes, np.arange(12.0).reshape(6, 2) ** 2])
y = np.array([3.0, 1, 4, 1, 5, 9])
result = bc.solve(bc.Problem(stack, y, penalty=bc.Penalty(l2=0.1)))
(Path(__file__).parent / "stack-2.pickle").write_bytes(pickle.dumps((stack, y, result)))
