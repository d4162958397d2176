"""Gives the rows of a Dask frame one order, even after a merge, a sort or a shuffle.

Each of those moves rows by a shuffle, which leaves them in the order in which they happen to arrive. Dask also plans a
separate shuffle for each choice of columns. So X and y from one frame have two orders, and both change with each read.

Here a frame's last shuffles run once, on all their columns, and their results are held: by the workers of a cluster,
or else in temporary files. Any frame that comes from the same shuffle reads those results, for as long as some graph
still refers to them. That is how a y or a fold label that is given later finds the order of its X.
"""

import os
import pickle
import re
import shutil
from collections.abc import Collection, Hashable, Iterable
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary, finalize

import dask
import dask.array as da
from dask.array.utils import meta_from_array
from dask.base import get_scheduler
from dask.core import flatten, get_dependencies, toposort
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

Graph = dict[Any, Any]

# Dask has no call that says whether a frame was shuffled, so its tasks are known by their names.
SHUFFLE = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p|broadcastjoin)-[0-9a-f]+")
BY_ARRIVAL = ("diskshuffle", "p2pshuffle", "hashjoinp2p")  # the rest keep one order for as long as the plan is the same

# A future or a `Stored`, by the client that holds it, or None, and by the key of its task.
HELD: WeakValueDictionary[tuple[str | None, Hashable], Any] = WeakValueDictionary()


class Folder:
    """A temporary folder, which is removed when nothing refers to it, or else when the program ends."""

    def __init__(self) -> None:
        self.path = Path(mkdtemp(prefix="blockcd-", dir=dask.config.get("temporary-directory", None)))
        finalize(self, remove, self.path, os.getpid())


def remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's files
        shutil.rmtree(path, ignore_errors=True)


class Stored:
    """A task that reads a partition from a temporary folder. The folder lasts as long as any such task."""

    def __init__(self, folder: Folder, path: Path) -> None:
        self.folder = folder
        self.path = path

    def __call__(self) -> Any:
        with self.path.open("rb") as file:
            return pickle.load(file)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may outlive the folder, so it takes the rows along."""
        return Loaded, (self(),)


class Loaded:
    """A task that gives a partition which is in memory."""

    def __init__(self, partition: Any) -> None:
        self.partition = partition

    def __call__(self) -> Any:
        return self.partition


def store(partition: Any, path: Path) -> None:
    with path.open("wb") as file:
        pickle.dump(partition, file, pickle.HIGHEST_PROTOCOL)


def current_client() -> Any:
    """Return the client of the cluster on which Dask would compute now, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def name_of(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def place_of(key: Hashable) -> tuple[str | None, Hashable]:
    client = current_client()
    return None if client is None else client.id, key


def sources_of(graph: Graph, key: Any) -> set[Any]:
    """Return the other keys of the graph that a task needs. Dask also lists futures, which need no task here."""
    return {source for source in get_dependencies(graph, key) if source != key and source in graph}


def is_shuffle(graph: Graph, key: Any) -> bool:
    """A frame that the caller persisted keeps the name of its last step, but has no work left behind it."""
    if not SHUFFLE.fullmatch(name_of(key)):
        return False
    sources = sources_of(graph, key)
    return len(sources) > 1 or any(sources_of(graph, source) for source in sources)


def traced(collection: Any) -> tuple[Graph, Graph, list[Any]]:
    """Return a collection's graph, the part of it that comes after its last shuffles, and the keys of their results."""
    graph = dict(collection.__dask_graph__())
    after: Graph = {}
    shuffled = []
    pending = list(flatten(collection.__dask_keys__()))
    seen = set(pending)
    while pending:
        key = pending.pop()
        if is_shuffle(graph, key) or is_held(graph, key):
            shuffled.append(key)
            continue
        after[key] = graph[key]
        sources = sources_of(graph, key) - seen
        seen |= sources
        pending += sources
    return graph, after, shuffled


def is_held(graph: Graph, key: Any) -> bool:
    """Return whether a graph reads this key from what is held here."""
    held = HELD.get(place_of(key)) if SHUFFLE.fullmatch(name_of(key)) else None
    task = graph[key]
    return held is not None and held is (task[0] if isinstance(task, tuple) else task)


def last_shuffles(collection: Any) -> frozenset[str]:
    """Return the names of the shuffles that decide the order of the rows of a Dask frame, series or array."""
    return frozenset(map(name_of, traced(collection)[2]))


def as_delayed(graph: Graph, keys: Iterable[Any]) -> list[Any]:
    keys = list(keys)
    layer = name_of(keys[0])
    layers = HighLevelGraph.from_collections(layer, graph)
    return [Delayed(key, layers, layer=layer) for key in keys]


def held_tasks(graph: Graph, keys: list[Any]) -> Graph:
    """Return tasks that read the results of some keys, after computing those that are not held yet."""
    results = {key: HELD.get(place_of(key)) for key in keys}
    if lacking := [key for key, result in results.items() if result is None or is_lost(result)]:
        for key, result in zip(lacking, hold(as_delayed(graph, lacking)), strict=True):
            results[key] = HELD[place_of(key)] = result
    return {key: (result,) if isinstance(result, Stored) else result for key, result in results.items()}


def is_lost(result: Any) -> bool:
    """A restart of the cluster cancels its futures."""
    return getattr(result, "status", None) in ("cancelled", "error")


def hold(parts: list[Any]) -> list[Any]:
    if current_client() is not None:
        from distributed import futures_of

        return [futures_of(part)[0] for part in dask.persist(*parts, optimize_graph=False)]
    folder = Folder()
    paths = [folder.path / str(k) for k in range(len(parts))]
    dask.compute(*map(dask.delayed(store), parts, paths))
    return [Stored(folder, path) for path in paths]


def steady_partitions(frame: Any) -> list[Any]:
    """Return a frame's partitions, delayed and with their rows in a lasting order."""
    graph, after, shuffled = traced(frame)
    if not shuffled:
        # This reads only the columns that are needed. Dask's full optimisation would also join small files, in a way
        # that depends on the columns, and predictions would then not have the partitions of their frame.
        return frame.simplify().to_delayed(optimize_graph=False)
    return as_delayed(after | held_tasks(graph, shuffled), frame.__dask_keys__())


def steady_array(array: Any) -> Any:
    """Return a Dask array with its rows in a lasting order. It is the same one, unless a shuffled frame lies behind."""
    graph, after, shuffled = traced(array)
    if not shuffled:
        return array
    layers = HighLevelGraph.from_collections(array.name, after | held_tasks(graph, shuffled))
    return da.Array(layers, array.name, array.chunks, meta=meta_from_array(array))


def after_reversal(collection: Any, shuffles: Collection[str]) -> list[Any]:
    """Return a collection's parts as they would be if some of its last shuffles had delivered their rows backwards.

    The tasks that follow get new keys, since a cluster may know the results of the old ones.
    """
    whole, after, shuffled = traced(collection)
    graph = after | held_tasks(whole, shuffled)
    name = f"blockcd-reversed-{uuid4().hex}"
    renamed = {key: (name, k) for k, key in enumerate(shuffled) if name_of(key) in shuffles}
    tasks: Graph = {new: (backwards, key) for key, new in renamed.items()}
    dependencies = {key: sources_of(graph, key) for key in graph}
    for key in toposort(graph, dependencies):
        sources = list(dependencies[key])
        if key in after and not renamed.keys().isdisjoint(sources):
            renamed[key] = name, len(shuffled) + len(renamed)
            inputs = [renamed.get(source, source) for source in sources]
            tasks[renamed[key]] = (partial(run_task, key, after[key], sources), *inputs)
    return as_delayed(graph | tasks, [renamed.get(key, key) for key in flatten(collection.__dask_keys__())])


def backwards(partition: Any) -> Any:
    return partition.iloc[::-1]


def run_task(key: Any, task: Any, sources: list[Any], *values: Any) -> Any:
    """Run one task of a graph on the given values of its sources."""
    given = {source: (Loaded(value),) for source, value in zip(sources, values, strict=True)}
    return dask.get(given | {key: task}, key)
