"""Long work on the event loop gives way to the lines."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# A write crosses the loop about eight times, and each crossing may wait for one slice.
SLICE = 0.0002


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    until = perf_counter() + SLICE
    for item in items:
        if perf_counter() > until:
            await asyncio.sleep(0)
            until = perf_counter() + SLICE
        yield item


async def paced_list(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Quicker than a comprehension over `paced`, for what comes in thousands."""
    results = []
    until = perf_counter() + SLICE
    for item in items:
        if perf_counter() > until:
            await asyncio.sleep(0)
            until = perf_counter() + SLICE
        results.append(work(item))
    return results
