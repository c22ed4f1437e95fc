"""Released keys bring their parents, at no cost, and counts agree with their parents'."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import beam_partition as bp
from beam_partition.engine import parents
from beam_partition.engine.selection import Selection
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.randomness import Secret
from beam_partition.strategies.counts.summary import LeastOfSeveral
from tests.builders import parents_of, places

ALL, LEVELS = bp.ALL, bp.rollup("a", "b", "c")
TABLE = places()
OPTIONS = {"epsilon": 2, "delta": 1e-5, "user": "u", "key": LEVELS, "insecure_seed": 1}


def as_plain_pairs(table):
    """What a caller's own glue would give the mechanism, which then knows nothing of parents."""
    rows = zip(*table.to_pydict().values(), strict=True)
    return [(user, key) for user, *parts in rows for key in (tuple(parts), *parents_of(tuple(parts)))]


@pytest.mark.parametrize("strategy", ["auto", "optimal", "mad2r-snaps", "policy-gaussian"])
def test_the_keys_are_those_of_a_plain_selection_and_their_parents(strategy):
    plain = bp.select_partitions(as_plain_pairs(TABLE), 2, 1e-5, strategy=strategy, insecure_seed=1)
    keys = bp.select_partitions(TABLE, strategy=strategy, estimate_coverage=False, **OPTIONS)
    assert set(keys) == {*plain, *(parent for key in plain for parent in parents_of(key))} != set(plain)
    assert len(keys) == len(set(keys))


def test_sets_of_keys_cost_what_one_set_does():
    for make in (Selection.of_keys, Selection.of_counts):
        plain, several = (make(1, 1e-5, None, strategy="auto", key_sets=sets).plan for sets in (None, LEVELS))
        assert several.groupings and several.spent() == plain.spent()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_partitions_per_user": 3},
        {"strategy": "one-pass", "max_partitions_per_user": 4},
        {"strategy": "one-pass", "max_partitions_per_user": 4, "estimate_coverage": True, "min_users": 3},
        {"known_keys": [(-1, -1, c) for c in range(30)]},
        {
            "strategy": "one-pass",
            "max_partitions_per_user": 4,
            "known_keys": [(-1, -1, c) for c in range(30)],
        },
    ],
)
def test_no_count_is_above_its_parents(options):
    counts = bp.count_partitions(TABLE, **OPTIONS | options)
    assert all(count <= counts[parent] for key, count in counts.items() for parent in parents_of(key))
    assert counts.summary.released == len(counts) > 30
    assert len(set(counts.values())) > 10


def chain_coverage(runs=4):
    """How often intervals hold where all eight levels have the same users, which is the worst case."""
    users, names = np.arange(400 * 250), list("abcdefgh")
    table = pa.table({"u": users, **dict.fromkeys(names, users // 250)})
    held = []
    for seed in range(runs):
        options = OPTIONS | {"key": bp.rollup(*names), "insecure_seed": seed, "max_partitions_per_user": 8}
        counts = bp.count_partitions(table, **options)
        # With no allowance for the cap, which takes nothing off here.
        intervals = replace(counts.summary, count_bias=0.0).intervals(
            c for k, c in counts.items() if ALL not in k
        )
        held += [low <= 250 <= high for low, high in intervals]
    assert len(held) == 400 * runs
    return np.mean(held)


def test_intervals_hold_after_counts_are_lowered():
    assert chain_coverage() >= 0.95


def test_intervals_that_ignore_the_lowering_would_not_hold(monkeypatch):
    monkeypatch.setattr(LeastOfSeveral, "error_bound", lambda self, chance: self.each.error_bound(chance))
    assert chain_coverage(runs=1) < 0.92


def counts_of_parents_that_no_block_holds(num_shards):
    """The counts before any is lowered. Blocks get only the finest keys, as if they had dropped the rest."""
    plan = Selection.of_counts(2, 1e-5, None, max_partitions_per_user=1, key_sets=bp.rollup("a", "b")).plan
    pairs = [(user, (user % 40, 0)) for user in range(40 * 60)]
    driver = ThreadedDriver(plan, Secret.draw(1), num_shards)
    shards, summary = driver.key_shards([lambda _: batches_of(pairs, RowFormat.of(None, None))])
    counts = {
        name: count
        for state, names in shards
        for name, count in zip(names.to_pylist(), state.memory.get("value", []), strict=True)
    }
    assert summary.released == len(counts) == 80
    return {name: count for name, count in counts.items() if name.endswith(b"*")}


def test_a_parent_that_no_block_holds_is_counted_with_noise_on_any_shard():
    """A count without noise would show that no user had kept the key."""
    counts = counts_of_parents_that_no_block_holds(1)
    assert len(counts) == 40 and len(set(counts.values())) > 2
    assert counts_of_parents_that_no_block_holds(100) == counts


def test_parents_are_counted_and_not_just_given_their_childs_count(monkeypatch):
    added, add = [], parents.add

    def recording(shard, names, inbox, secret):
        after, all_names = add(shard, names, inbox, secret)
        added.extend(np.setdiff1d(after.name_numbers, shard.name_numbers))
        return after, all_names

    monkeypatch.setattr(parents, "add", recording)
    counts = bp.count_partitions(TABLE, **OPTIONS)
    truth = {}
    for _, key in set(as_plain_pairs(TABLE)):
        truth[key] = truth.get(key, 0) + 1
    intervals = dict(zip(counts, counts.summary.intervals(counts.values()), strict=True))
    assert added and np.mean([low <= truth[key] <= high for key, (low, high) in intervals.items()]) > 0.93
