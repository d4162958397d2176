"""Progress bars."""

import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

from .._util import validation as check

T = TypeVar("T")

DELAY_SECONDS = 2  # before a bar appears that nobody has asked for


class Progress:
    """A bar of whole steps, to which any thread may add parts of one. None shows it where somebody may be looking."""

    def __init__(self, total: int, wanted: bool | None, label: str) -> None:
        self.bar: Any = None
        self.done = 0.0
        self.lock = threading.Lock()
        if wanted is None:
            is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
            is_shown = is_interactive and total > 1
        else:
            is_shown = check.flag("progress", wanted)
        if is_shown:
            from tqdm import tqdm

            self.bar = tqdm(desc=label, total=total, leave=False, delay=0 if wanted else DELAY_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def add(self, steps: float) -> None:
        if self.bar is not None:
            with self.lock:
                self.done += steps
                self.bar.update(int(self.done) - self.bar.n)

    def reach(self, steps: int) -> None:
        self.add(max(steps - self.done, 0))


def with_progress(items: Iterable[T], total: int, wanted: bool | None, label: str) -> Iterator[T]:
    with Progress(total, wanted, label) as progress:
        for item in items:
            yield item
            progress.add(1)
