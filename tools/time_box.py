"""A pytest plugin for slow emulators: `-p time_box --minutes 30` runs as wide a sample of the tests as fits.

Each test function runs one of its cases before any runs a second. The order is otherwise random, but always the same.
"""

import random
import time
from collections import Counter

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--minutes", type=float, required=True, help="start no test after this time")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    random.Random(0).shuffle(items)
    cases: Counter[str] = Counter()
    rounds = {}
    for item in items:
        function = item.nodeid.partition("[")[0]
        rounds[item] = cases[function]
        cases[function] += 1
    items.sort(key=rounds.__getitem__)


def pytest_runtestloop(session: pytest.Session) -> bool | None:
    if session.config.getoption("collectonly"):
        return None
    if session.testsfailed:
        raise session.Interrupted("some tests could not be collected")
    deadline = time.monotonic() + 60 * session.config.getoption("minutes")
    for done, (item, following) in enumerate(zip(session.items, [*session.items[1:], None], strict=True)):
        if time.monotonic() > deadline:
            session.config.hook.pytest_deselected(items=session.items[done:])
            break
        session.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
    return True
