"""A long history thinned for a chart, with its peaks and its gaps."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from opcua_bridge.history import variant
from opcua_bridge.history.store import HistoryStore, Row

POINTS = 1000


class Point(NamedTuple):
    """One of the equal periods. Only Good values count, among them the one that stood before."""

    low: float | None
    high: float | None
    last: float | None  # what stands at its end
    gap: bool


def trend(store: HistoryStore, name: str, start: int, end: int) -> list[Point]:
    edges = (start + (end - start) * n // POINTS for n in range(POINTS + 1))
    standing, points = _standing(store, name, start), []
    for first, past in pairwise(edges):
        joined, good, rows = store.good_values(name, first, past)
        values: Sequence[float] | None = variant.numbers(joined, good) if good else ()
        if values is None or not math.isfinite(sum(values)):  # a reload changed the type, or NaN
            values = [v for v in map(_number, store.scan(name, first, 1, past)) if v is not None]
        gap = standing is None or len(values) < rows
        ends = [] if standing is None else [standing]
        ends += [float(min(values)), float(max(values))] if values else []
        standing = _standing(store, name, past) if rows else standing
        points.append(Point(min(ends, default=None), max(ends, default=None), standing, gap))
    return points


def _standing(store: HistoryStore, name: str, time: int) -> float | None:
    return next(map(_number, store.rows(name, time - 1, -1, 1)), None)


def _number(row: Row) -> float | None:
    value = None if row.status else variant.decode(row.value)[1]
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None
