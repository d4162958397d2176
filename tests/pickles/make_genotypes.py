"""Wrote genotypes-N.pickle, where N is the stored format of names. A new format gets a new file, and those stay."""

import pickle
import sys
import tempfile
from pathlib import Path

import blockcd as bc

prefix = Path(tempfile.mkdtemp()) / "cohort"
# The counts are 2, 1, 0, 0 of the first variant, and 0, 2, 2, 1 of the second.
prefix.with_suffix(".bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b11_11_10_00, 0b10_00_00_11]))
prefix.with_suffix(".bim").write_text("1 rs0 0 10 A G\n1 . 0 20 C T\n")
prefix.with_suffix(".fam").write_text("".join(f"f s{i} 0 0 1 -9\n" for i in range(4)))
X, y = bc.read_plink(prefix), [2.0, 7, 6, 3]  # the first count, and three times the second
fits = bc.solve(bc.Problem(X, y)), bc.LinearRegression(fit_intercept=False).fit(X, y)
(Path(__file__).parent / f"genotypes-{sys.argv[1]}.pickle").write_bytes(pickle.dumps(fits))
