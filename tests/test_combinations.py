"""The guide's table of losses, penalties and storage formats is true, cell by cell."""

import re
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

import blockcd as bc

N, D = 40, 6
RNG = np.random.default_rng(0)
X = RNG.binomial(2, 0.4, (N, D)).astype(float)
z = X[:, 0] - X[:, 1] + RNG.standard_normal(N)
COUNTS, SIGNS = RNG.poisson(np.exp(z / 2)), np.sign(z)


class LogCosh(bc.Loss):
    lower_bound = 0.0

    def value(self, y, z):
        return np.logaddexp(z - y, y - z) - np.log(2)

    def derivative(self, y, z):
        return np.tanh(z - y)

    def curvature(self, y, z):
        return 1 - np.tanh(z - y) ** 2


LOSSES = {
    "squared": ("squared", z),
    "logistic": ("logistic", z > 0),
    "poisson": ("poisson", COUNTS),
    "gamma": ("gamma", np.exp(z)),
    "Tweedie": (bc.Tweedie(1.5), COUNTS),
    "NegativeBinomial": (bc.NegativeBinomial(2), COUNTS),
    "huber": ("huber", z),
    "squared_hinge": ("squared_hinge", SIGNS),
    "squared EpsilonInsensitive": (bc.EpsilonInsensitive(0.1, True), z),
    "your Loss": (LogCosh(), z),
    "cox": ("cox", np.column_stack([np.exp(z), COUNTS < 3])),
    "multinomial": ("multinomial", np.digitize(z, [-0.5, 0.5])),
    "squared with several tasks": ("squared", np.column_stack([z, COUNTS])),
    "hinge": ("hinge", SIGNS),
    "Quantile": (bc.Quantile(0.7), z),
    "EpsilonInsensitive": (bc.EpsilonInsensitive(0.1), z),
}
PENALTIES = {
    "l1, l2, group, bounds": [bc.Penalty(l2=0.1), bc.Penalty(0.02, 0.05, 0.02, groups=np.arange(D) // 2, lower=0)],
    "MCP, SCAD": [bc.MCP(0.05, 0.5), bc.SCAD(0.05, 0.5)],  # this much L2 leaves one stationary point
    "SLOPE": [0.02 * bc.SLOPE.bh(D)],
}


def table():
    """{loss: {heading: whether it goes with it}}."""
    text = (Path(__file__).parents[1] / "docs" / "guide.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\| (.*) \|$", text.split("### What goes together")[1].split("\n#")[0], re.MULTILINE)
    (_, *headings), *rows = (line.replace("`", "").split(" | ") for line in lines)
    marks = [(names, [{"yes": True, "no": False}[cell] for cell in cells]) for names, *cells in rows]
    return {name: dict(zip(headings, cells, strict=True)) for names, cells in marks for name in names.split(", ")}


@pytest.fixture(scope="module")
def storages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    np.save(folder / "X.npy", np.asfortranarray(X))
    codes = np.array([3, 2, 0])[X.T.astype(int)].reshape(D, -1, 4) @ 4 ** np.arange(4)
    (folder / "X.bed").write_bytes(b"\x6c\x1b\x01" + codes.astype(np.uint8).tobytes())
    (folder / "X.bim").write_text("".join(f"1 v{j} 0 {j} A G\n" for j in range(D)))
    (folder / "X.fam").write_text("".join(f"f s{i} 0 0 0 0\n" for i in range(N)))
    genotypes = bc.read_plink(folder / "X")
    return {
        "array, frame, sparse": [np.ascontiguousarray(X, np.float32), pd.DataFrame(X), sp.csr_array(X)],
        "map, Zarr, HDF5, Dask": [np.load(folder / "X.npy", "r"), zarr.array(X), da.from_array(X, (N, 3))],
        "PLINK, hstack": [genotypes, bc.hstack([X[:, :2], sp.csc_array(X[:, 2:4]), genotypes[:, 4:]])],
    }


def test_the_table_has_every_loss(storages):
    assert table().keys() == LOSSES.keys()
    assert all(row.keys() == {*PENALTIES, *storages, 'cv="loo"'} for row in table().values())


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_with_a_penalty_in_every_storage(name, kind, storages):
    (loss, y), row = LOSSES[name], table()[name]
    for penalty in PENALTIES[kind]:
        if not row[kind]:
            with pytest.raises(ValueError, match="penalty: "):
                bc.Problem(X, y, loss, penalty)
            continue
        problem = bc.Problem(X, y, loss, penalty, fit_intercept=True)
        plain = bc.solve(problem, tol=1e-8)
        assert plain.coef.any() and (plain.gap < np.inf) == (kind != "MCP, SCAD")
        for heading, matrices in storages.items():
            assert row[heading]
            for matrix in matrices:
                assert bc.solve(problem.replace(X=matrix)).objective == pytest.approx(plain.objective, 1e-6), heading


@pytest.mark.filterwarnings("ignore:The best score")
@pytest.mark.parametrize("name", LOSSES)
def test_leave_one_out(name):
    problem = bc.Problem(X, LOSSES[name][1], LOSSES[name][0], bc.Penalty(l1=1), fit_intercept=True)
    if table()[name]['cv="loo"']:
        assert np.isfinite(bc.cross_validate(problem, 3, eps=0.3, cv="loo").scores).all()
    else:
        with pytest.raises(ValueError, match="loo"):
            bc.cross_validate(problem, 3, cv="loo")
