"""The risk sets of survival data, as a graph along which their sums take only additions.

Number the times of events, stratum by stratum. A row is at risk over a range of these. Ranges that share an end are
nested, so their sums are one running sum, along a chain of vertices. With no delayed entry, all ranges of a stratum
begin at its first event. Any other range is cut in two at its roundest binary number, as in a disjoint sparse table,
and the halves join the chains that run either way from there. So a row that leaves is never subtracted, which would
lose every digit where scores differ widely.

The first vertices are the rows. The `terms` are those whose logarithms the partial likelihood takes. For Efron's
method, m tied events have m terms: those at risk who survive, plus the share 1 - r/m of those who do not.
"""

import numpy as np

from .._kernels.survival import Graph
from .._util.types import Array, Floats, Indices


def time_keys(times: Floats, strata: Indices) -> tuple[Indices, Indices]:
    """Integers in the order of stratum and then time, for the start and the stop of each row."""
    ranks = np.unique(times[times > -np.inf], return_inverse=True)[1]
    keys = np.zeros(times.shape, np.intp)
    keys[times > -np.inf] = 1 + ranks
    start, stop = keys + (len(ranks) + 1) * strata
    return start, stop


def counted(sizes: Indices) -> tuple[Indices, Indices]:
    """For runs of these sizes, one after another: the run of each place, and the place within it."""
    runs = np.arange(len(sizes)).repeat(sizes)
    return runs, np.arange(len(runs)) - (sizes.cumsum() - sizes)[runs]


def comparisons(times: Floats, strata: Indices, leaders: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """Return pairs of an event and one of the `rows` in its risk set, from which all other such pairs follow.

    `leaders` are one event for each time, in order. A pair follows from two others if a later leader is in the risk
    set too, and the row is still at risk then. With no delayed entry, that leaves at most one pair for each row.
    """
    start, stop = time_keys(times, strata)
    keys = stop[leaders]
    first, last = keys.searchsorted(start, "right"), keys.searchsorted(stop, "right") - 1
    successors = first_later_at_risk(first[leaders])
    last[leaders] -= 1  # a leader is not compared with itself
    rows = rows[first[rows] <= last[rows]]
    rows = rows[last[rows].argsort(kind="stable")]

    reaches = np.zeros(len(keys), np.intp)  # one past the last time of any row that has entered by each time
    np.maximum.at(reaches, first[rows], last[rows] + 1)
    ends = np.minimum(successors, np.maximum.accumulate(reaches))
    lows, highs = last[rows].searchsorted([np.arange(len(keys)), ends])
    time, place = counted(np.maximum(highs - lows, 0))
    compared = rows[lows[time] + place]
    entered = first[compared] <= time
    return leaders[time[entered]], compared[entered]


def first_later_at_risk(entries: Indices) -> Indices:
    """For each time, return the first later one whose leader has entered by then, or else the number of times."""
    count = len(entries)
    successors = np.arange(1, count + 1)
    for time in np.flatnonzero(entries[1:] > np.arange(count - 1))[::-1].tolist():
        later = time + 1
        while later < count and entries[later] > time:  # those before its own successor entered later still
            later = successors[later - 1] if successors[later - 1] > later else later + 1
        successors[time] = later
    return successors


class RiskSets:
    """`events` are the rows that end in one, and `when` numbers their times. Each time has a `leader` among them.

    A term has a `time`, a `mass` of events and a `share`.
    """

    def __init__(self, times: Floats, is_event: Array, strata: Indices, weights: Floats, efron: bool) -> None:
        """`times` are the starts, or -inf, and the stops. Rows of no weight take no part."""
        start, stop = time_keys(times, strata)
        self.size, self.edges, self.events = len(stop), list[Array](), np.flatnonzero(is_event & (weights > 0))
        keys, leaders, self.when = np.unique(stop[self.events], return_index=True, return_inverse=True)
        self.leaders, self.totals = self.events[leaders], np.bincount(self.when, weights[self.events])
        ties = np.bincount(self.when) if efron else np.ones(len(keys), np.intp)
        first, last, tied = keys.searchsorted(start, "right"), keys.searchsorted(stop, "right") - 1, ties > 1
        last[self.events] -= tied[self.when]
        rows = np.flatnonzero((first <= last) & (weights > 0))
        dying = self.vertices(tied.sum())
        self.connect(self.events[tied[self.when]], dying[tied.cumsum()[self.when[tied[self.when]]] - 1])
        at_risk = self.sum_over_ranges(rows, first[rows], last[rows], strata[self.leaders])

        self.time, place = counted(ties)
        self.mass, self.share = (self.totals / ties)[self.time], 1 - place / ties[self.time]
        self.terms, own = at_risk[self.time], tied[self.time]
        self.terms[own] = self.vertices(own.sum())
        self.connect(at_risk[self.time[own]], self.terms[own])
        self.connect(dying.repeat(ties[tied]), self.terms[own])
        sources, targets = np.hstack(self.edges)
        self.graph, self.edges = Graph(sources, targets), []
        self.rows = sources[sources < len(stop)]  # of the first edges
        self.factors = np.append(np.ones(len(sources) - own.sum()), self.share[own])

    def vertices(self, count: int) -> Indices:
        self.size += int(count)
        return np.arange(self.size - count, self.size)

    def connect(self, sources: Indices, targets: Indices) -> None:
        self.edges.append(np.array([sources, targets], np.intp))

    def sum_over_ranges(self, rows: Indices, first: Indices, last: Indices, strata: Indices) -> Indices:
        """A vertex for each time, to which lead the rows whose ranges hold it. `strata` are those of the times."""
        count, opens = len(strata), np.diff(strata, prepend=-1) > 0
        level = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
        pivots = np.where(opens[first], first, last >> level << level)
        cut = first < pivots
        # Chain p runs up from time p, and chain count + p down from just below it.
        chains = np.concatenate([pivots, count + pivots[cut]])
        reaches, lengths = np.concatenate([last - pivots, (pivots - 1 - first)[cut]]), np.zeros(2 * count, np.intp)
        lengths[:count][opens] = np.diff(np.append(opens.nonzero()[0], count))
        np.maximum.at(lengths, chains, reaches + 1)
        (chain, reach), links = counted(lengths), self.vertices(lengths.sum())
        self.connect(np.concatenate([rows, rows[cut]]), links[(lengths.cumsum() - lengths)[chains] + reaches])
        self.connect(outer := links[reach > 0][::-1], outer - 1)
        if len(links) == count:
            return links
        sums = self.vertices(count)
        self.connect(links, sums[np.where(chain < count, chain + reach, chain - count - 1 - reach)])
        return sums
