"""Routes reach their targets with few messages, and no layout changes the result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_partition import STRATEGIES
from beam_partition.engine import layout, nodes
from beam_partition.engine.one_block import run_block
from beam_partition.engine.released import published_form, released_of
from beam_partition.engine.routing import ANY_SHARD_FAN, MAX_LEVELS, Routes, levels_for
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
from tests.builders import PAIRS, named_block, zipf_rows

ROWS = zipf_rows()
SHARDS = st.integers(1, 300) | st.integers(1, 2**22)


@given(SHARDS, SHARDS, st.integers(1, MAX_LEVELS), st.data())
def test_any_source_reaches_any_target(sources, targets, levels, data):
    routes = Routes(sources, targets, levels)
    node, target = data.draw(st.integers(0, sources - 1)), data.draw(st.integers(0, targets - 1))
    for level in range(levels):
        (node,) = routes.next_nodes(level, node, np.array([target])).tolist()
    assert node == target


@pytest.mark.parametrize("shards", [8, 9, 50, 256, 512, 700])
def test_every_node_has_few_neighbours(shards):
    routes = Routes(shards, shards, levels_for(shards, ANY_SHARD_FAN))
    bound_for = dict.fromkeys(range(shards), np.arange(shards))
    for level in range(routes.levels):
        senders, arriving = {}, {}
        for node, targets in bound_for.items():
            receivers = routes.next_nodes(level, node, targets)
            assert len(set(receivers)) <= ANY_SHARD_FAN
            for receiver in set(receivers.tolist()):
                senders[receiver] = senders.get(receiver, 0) + 1
                arriving[receiver] = targets[receivers == receiver]
        assert max(senders.values()) <= ANY_SHARD_FAN
        assert len(arriving) <= 1.5 * shards
        bound_for = arriving


def threaded(plan, num_shards=None):
    sources = [lambda _, part=ROWS[start::3]: batches_of(part, PAIRS) for start in range(3)]
    return ThreadedDriver(plan, Secret.draw(0), num_shards).run(sources)[0]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_threads_and_relays_give_the_keys_of_one_block(strategy, monkeypatch):
    plan = make_plan(DpBudget(3, 1e-5), strategy, 5)
    named = named_block(ROWS, plan.retention)
    expected = published_form(released_of(run_block(plan, named.block, Secret.draw(0)), named.key_names))
    assert len(expected) > 10
    assert [threaded(plan, shards) for shards in (None, 5, 30, 600)] == [expected] * 4
    monkeypatch.setattr(layout, "_FULL_SHARD_ROWS", 20)
    assert threaded(plan) == expected


def test_a_node_that_lacks_a_message_stops_the_run(monkeypatch):
    send = nodes.Links.send

    def losing_one(links, arrays, names=None):
        """After registration, node 0 of each level loses its first message."""
        outbox = send(links, arrays, names)
        return outbox[1:] if names is None and links.node == 0 else outbox

    monkeypatch.setattr(nodes.Links, "send", losing_one)
    with pytest.raises(KeyError):
        threaded(make_plan(DpBudget(3, 1e-5), "weighted-gaussian"), 5)
