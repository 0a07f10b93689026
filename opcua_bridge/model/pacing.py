"""Long work on the event loop gives way to the lines."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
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


async def together(*work: Coroutine[object, None, None]) -> None:
    """Until one ends. A cancelled TaskGroup would leave its caller in a reference cycle."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in tasks:
        if not task.cancelled():
            task.result()
