"""Fits keep to the limits of the machine, the container, joblib and threadpoolctl."""

import contextvars
import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from blockcd._data.matrix.budget import Budget
from blockcd._selection import jobs
from blockcd._util import threads as _threads
from blockcd._util import validation as check

V1, V2, UNLIMITED = "memory.limit_in_bytes", "memory.max", 2**63 - 4096
TREES = {  # /proc/self/cgroup, the files under /sys/fs/cgroup, and the limit
    "none": (None, {}, None),
    "no proc": (None, {V2: 5}, 5),
    "v2 without a limit": ("0::/a", {f"a/{V2}": "max"}, None),
    "v2 container": ("0::/", {V2: 5}, 5),
    "v2 nested": ("0::/job/step/task", {f"job/{V2}": 5, f"job/step/{V2}": 7, f"job/step/task/{V2}": "max"}, 5),
    "v2 beside another job": ("0::/a", {f"a/{V2}": 5, f"other/{V2}": 1}, 5),
    "v2 with a colon": ("0::/a:b", {f"a:b/{V2}": 5}, 5),
    "v1 container": ("4:memory:/docker/abc\n0::/", {f"memory/{V1}": 5}, 5),
    "v1 nested": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job/step",
        {f"memory/slurm/job/step/{V1}": UNLIMITED, f"memory/slurm/job/{V1}": 5, f"memory/other/{V1}": 1},
        5,
    ),
    "nonsense": ("what", {V2: "", f"memory/{V1}": 5}, 5),
}


@pytest.mark.parametrize("tree", TREES)
def test_control_groups(tree, tmp_path):
    if tree == "v2 with a colon" and sys.platform == "win32":
        pytest.skip("Windows allows no colon in the name of a folder")
    groups, limits, expected = TREES[tree]
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(check.cgroup_limits(tmp_path), default=None) == expected


def test_the_default_budget_follows_the_control_group(monkeypatch):
    monkeypatch.setattr(check, "cgroup_limits", lambda: [UNLIMITED, 4e8])
    assert Budget.of(None).total == 1e8


def test_memory_on_a_mock_of_windows(monkeypatch):
    def fill(status):
        assert ctypes.c_uint32.from_buffer(status).value == ctypes.sizeof(status) == 64
        ctypes.c_uint64.from_buffer(status, 8).value = 4 * 10**8
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", windll, raising=False)
        patch.setattr(sys, "platform", "win32")
        assert check.memory_limit() == 4e8


# Threads


class Blas:
    """A library with a limit of 8, for each thread or for the process."""

    def __init__(self, scope):
        self.scope, self.state = scope, threading.local() if scope == "current_thread" else SimpleNamespace()

    def get_num_threads(self):
        return getattr(self.state, "threads", 8)

    def set_num_threads(self, threads):
        self.state.threads = threads

    def info(self, debugging_info=False):
        return {"thread_limit_scope": self.scope}


@pytest.fixture
def eight_cores(monkeypatch):
    """Call it with the scope of the BLAS library, which it returns."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(_threads, "_within_quota", cache(_threads._within_quota.__wrapped__))

    def install(scope="process"):
        blas = Blas(scope)
        monkeypatch.setattr(_threads, "_blas", lambda: [blas])
        return blas

    return install


def elsewhere(job):
    """With a copy of this thread's context, as a new thread has without the GIL."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(contextvars.copy_context().run, job).result()


def default_count():
    with _threads.limit(None) as count:
        return count


def test_the_cpu_quota_is_kept_and_read_once(eight_cores, monkeypatch):
    eight_cores()
    monkeypatch.setattr(joblib, "cpu_count", [3].pop)
    assert default_count() == default_count() == 3


@pytest.mark.parametrize("scope", ["process", "current_thread"])
def test_a_limit_that_is_set_during_the_fit_of_another_thread(scope, eight_cores):
    blas = eight_cores(scope)

    def limited_fits():
        before = blas.get_num_threads()
        blas.set_num_threads(3)
        with _threads.limit(None) as count:
            seen = count, blas.get_num_threads()
        seen += (default_count(),)
        blas.set_num_threads(before)
        return seen

    with _threads.limit(None) as count:
        assert elsewhere(default_count) == count == 8
        assert elsewhere(limited_fits) == (3, 1, 3)
        assert blas.get_num_threads() == 1
    assert blas.get_num_threads() == 8


def test_a_limit_that_ends_during_a_fit_stays_ended(eight_cores):
    blas = eight_cores()
    blas.set_num_threads(3)
    with _threads.limit(None):
        elsewhere(lambda: blas.set_num_threads(8))
    assert blas.get_num_threads() == 8


def test_each_thread_holds_and_restores_its_own_blas(eight_cores):
    blas, both = eight_cores("current_thread"), threading.Barrier(2, timeout=30)

    def piece(*_):
        both.wait()
        return blas.get_num_threads()

    with _threads.limit(2):
        assert _threads.each(piece, [(0, 1), (1, 2)]) == [1, 1]
        assert elsewhere(lambda: (default_count(), blas.get_num_threads())) == (8, 8)


def test_blas_is_held_while_another_thread_has_a_limit():
    def in_a_fit():
        with _threads.limit(None):
            return {library.get_num_threads() for library in _threads._blas()}

    original = threadpool_info()
    with threadpool_limits(2, "blas"):
        limited = threadpool_info()
        assert elsewhere(in_a_fit) <= {1}
        assert threadpool_info() == limited
    assert threadpool_info() == original


@pytest.mark.parametrize(
    ("config", "n_jobs", "workers"),
    [
        ({}, None, 8),
        ({}, 4, 4),
        (dict(n_jobs=2), None, 2),
        (dict(n_jobs=1), None, 1),
        (dict(n_jobs=2), 4, 4),
        (dict(backend="threading"), None, 8),
        (dict(backend="threading", n_jobs=2), None, 2),
        (dict(backend="sequential"), None, 1),
        (dict(backend="sequential"), 4, 1),
    ],
)
def test_joblib_configures_the_folds(config, n_jobs, workers, eight_cores):
    eight_cores()
    with joblib.parallel_config(**config):
        shares = list(jobs.run([default_count] * 8, n_jobs, None, large=True, in_turn=False))
    assert shares == [8 // workers] * 8


def test_a_scipy_with_wide_blas_integers_is_refused():
    config = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    code = f"import scipy; scipy.show_config = lambda mode: {config}; import blockcd"
    assert "this one is ILP64" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
