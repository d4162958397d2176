import signal

import pytest

from blockcd._kernels import lines


@pytest.fixture(params=lines.instruction_sets())
def instruction_set(request):
    """Runs a test on each build of the vector primitives that this CPU has."""
    before = lines.instruction_set()
    lines.use_instruction_set(request.param)
    yield request.param
    lines.use_instruction_set(before)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty working directory, and a pyplot that needs no screen."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield pyplot
    pyplot.close("all")


def pytest_configure():
    """A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would then wait for ever."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
