import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opcua_bridge.line.master.layout import Layout
from opcua_bridge.line.master.planner import Block, Costs, pieces, plan
from opcua_bridge.model.reading import Span

BYTES = Costs(20, 4)
blocks = st.builds(
    lambda start, length: Block(start, start + length),
    st.integers(0, 40),
    st.sampled_from([1, 1, 2, 4]),
)


def partitions(things):
    if not things:
        yield []
        return
    for rest in partitions(things[1:]):
        yield [[things[0]], *rest]
        for index in range(len(rest)):
            yield [*rest[:index], [things[0], *rest[index]], *rest[index + 1 :]]


@given(st.lists(blocks, max_size=7), st.integers(4, 20), st.integers(1, 60))
def test_the_plan_costs_what_brute_force_does(wanted, limit, overhead):
    costs = Costs(overhead, 4)
    every_way = (
        [Block(min(b.start for b in g), max(b.end for b in g)) for g in groups]
        for groups in partitions(wanted)
    )
    cheapest = min(
        sum(costs.request + costs.word * b.length for b in way)
        for way in every_way
        if all(b.length <= limit for b in way)
    )
    planned = plan(wanted, limit, costs)
    assert sum(costs.request + costs.word * b.length for b in planned) == cheapest
    assert all(block.length <= limit for block in planned)
    assert all(any(b.start <= w.start and w.end <= b.end for b in planned) for w in wanted)


@pytest.mark.parametrize(
    ("gap", "costs", "requests"), [(4, BYTES, 1), (6, BYTES, 2), (6, Costs(60, 4), 1)]
)
def test_a_gap_is_read_across_if_that_is_quicker(gap, costs, requests):
    assert len(plan([Block(0, 1), Block(gap + 1, gap + 2)], 64, costs)) == requests


def test_a_long_array_parts_only_between_elements():
    parts = pieces(Span(1, 20, 4), 10)
    assert parts == [Block(a, b) for a, b in itertools.pairwise((1, 9, 17, 21))]


def test_what_a_faster_block_brings_is_not_polled_again():
    demand = {0.1: [Span(0), Span(3)], 1.0: [Span(2), Span(3, 2, 2)]}
    assert Layout(64).plan_polls(demand, BYTES) == {0.1: [Block(0, 4)], 1.0: [Block(3, 5)]}
