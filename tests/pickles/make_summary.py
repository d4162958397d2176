"""Wrote summary-N.pickle, where N is the stored format of a QuadraticProblem. A new format gets a new file."""

import pickle
import sys
import tempfile
from pathlib import Path

import pandas as pd

import blockcd as bc

prefix = Path(tempfile.mkdtemp()) / "reference"
# The counts are 2, 2, 0, 0 of the first variant, and 2, 0, 2, 0 of the second.
prefix.with_suffix(".bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b11_11_00_00, 0b11_00_11_00]))
prefix.with_suffix(".bim").write_text("1 rs0 0 10 A G\n1 rs1 0 20 C T\n")
prefix.with_suffix(".fam").write_text("".join(f"f s{i} 0 0 1 -9\n" for i in range(4)))
# The correlations are 0.6 and -0.8.
study = dict(ID=["rs0", "rs1", "rs2"], A1=list("ACA"), A2=list("GTG"), OBS_CT=[18, 11, 9], T_STAT=[3, -4, 1])
problem = bc.QuadraticProblem.from_summary(pd.DataFrame(study), bc.read_plink(prefix), bc.Penalty(l1=0.1))
named = bc.QuadraticProblem(pd.DataFrame({"a": [1, 0], "b": [0, 1]}), [1, 2])
(Path(__file__).parent / f"summary-{sys.argv[1]}.pickle").write_bytes(pickle.dumps((problem, bc.solve(problem), named)))
