"""R's glmnet as an entrant. R times the fit itself, so its start-up and the transfer are free."""

import os
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from adapters import Fit, require
from objective import Array, Case

# The order of `models` in glmnet.R.
MODELS = ["squared", "logistic", "poisson", "squared-joint", "multinomial", "multinomial-joint", "cox"]


def send(pipe: IO[bytes], *arrays: Any) -> None:
    for array in arrays:
        values = np.asarray(array, float).ravel("F")
        pipe.write(np.float64(values.size).tobytes())
        pipe.write(values.data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Array:
    (size,) = np.frombuffer(pipe.read(8))
    return np.frombuffer(pipe.read(8 * int(size)))


@cache
def start_r() -> tuple[IO[bytes], IO[bytes]]:
    """The pipes to and from one R process, which ends when they close."""
    if rscript := shutil.which(os.environ.get("RSCRIPT", "Rscript")):
        command = [rscript, str(Path(__file__).with_suffix(".R"))]
        r = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        if r.stdin and r.stdout and r.stdout.read(1):  # it answers once the package has loaded
            return r.stdin, r.stdout
    raise ModuleNotFoundError("glmnet")


@contextmanager
def limit_paused() -> Iterator[None]:
    """The limit on a fit's time must not count a transfer, which can take longer than the fit."""
    seconds_left, _ = signal.setitimer(signal.ITIMER_REAL, 0)
    yield
    signal.setitimer(signal.ITIMER_REAL, seconds_left)


def fit_in_r(*problem: Any) -> tuple[float, Array, Array]:
    """The seconds, coefficients and intercepts for the arrays that glmnet.R reads."""
    with limit_paused():
        to_r, from_r = start_r()
        send(to_r, *problem)
        receive(from_r)  # an empty message, as the fit starts
    (seconds,) = receive(from_r)
    with limit_paused():
        return float(seconds), receive(from_r), receive(from_r)


def glmnet(case: Case, tol: float) -> Fit:
    require(case.model in MODELS)
    case, scale = case.plain, 1.0
    if case.model == "squared":
        # glmnet rescales the response, which changes the mix of penalties: hand it one of unit scale.
        scale = np.sqrt(case.shares @ (case.y - case.intercept * (case.shares @ case.y)) ** 2)
    l1, l2 = case.l1_ratio / scale, 1 - case.l1_ratio
    settings = [MODELS.index(case.model), l1 / (l1 + l2), tol**2, case.intercept, case.standardize]
    matrix = (case.X.data, case.X.indices, case.X.indptr) if case.sparse else (case.X, [], [])
    seconds, coefs, intercepts = fit_in_r(settings, case.alphas * (l1 + l2), case.shares, case.y / scale, *matrix)
    outputs, d = case.targets.shape[1], case.X.shape[1]
    coefs = scale * coefs.reshape(outputs, -1, d).transpose(1, 0, 2)
    return Fit(zip(coefs, scale * intercepts.reshape(-1, outputs), strict=True), seconds)
