"""BoundContributions, WeighContributions, SelectWeighted and KeepSelected."""

from collections import Counter, defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

import beam_partition as bp
from beam_partition.graph.publish import OutputForm
from beam_partition.graph.rounds import run_rounds
from beam_partition.graph.sizing import InputOptions
from beam_partition.kernels.mad import Mad
from beam_partition.kernels.pairs import Retention
from beam_partition.strategies.plan import Procedure, Round
from beam_partition.strategies.releases import ExactWeights
from beam_partition.strategies.weightings import Rerouted
from tests import reference
from tests.builders import PAIRS
from tests.conftest import collect
from tests.transforms.test_select import ROWS, TABLE, given


def keys_by_user(rows):
    by_user = defaultdict(set)
    for user, key in rows:
        by_user[user].add(key)
    return by_user


def test_bounding_keeps_a_sample_of_each_users_distinct_keys():
    found = collect(lambda p: given(p, ROWS) | bp.BoundContributions(3, num_shards=4))
    assert len(found) == len(set(found))
    kept, by_user = keys_by_user(found), keys_by_user(ROWS)
    assert all(kept[user] <= keys and len(kept[user]) == min(3, len(keys)) for user, keys in by_user.items())


@pytest.mark.parametrize("shards", [1, 2, 7])
def test_weights_equal_the_plain_version(shards):
    found = collect(lambda p: given(p, ROWS) | bp.WeighContributions(num_shards=shards))
    assert dict(found) == pytest.approx(reference.uniform(keys_by_user(ROWS).values()), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, 2, 7])
def test_mad_weights_equal_the_plain_version(shards):
    mad = Procedure("mad", Retention(100), ((Round(Rerouted(100, Mad(4.0)), ExactWeights()),),))
    found = collect(
        lambda p: (
            run_rounds(given(p, ROWS), mad, InputOptions(PAIRS, False, shards, None, None), OutputForm()).keys
        )
    )
    plain = reference.mad(list(keys_by_user(ROWS).values()), 4.0, defaultdict(lambda: 1), 1, 1)
    assert dict(found) == pytest.approx(
        {key: weight * (1 - 2**-10) for key, weight in plain.items()}, rel=1e-7
    )


def test_bound_weigh_and_select_chain_and_can_be_used_twice():
    bound, weigh = bp.BoundContributions(5), bp.WeighContributions(5)
    select = bp.SelectWeighted(3, 1e-9, sensitivity=1, max_partitions_per_user=5)

    def chain(pipeline, name):
        rows = given(pipeline, [(user, name) for user in range(100)] + [(0, "rare")], name)
        return rows | f"Bound {name}" >> bound | f"Weigh {name}" >> weigh | f"Select {name}" >> select

    assert sorted(collect(lambda p: [chain(p, "a"), chain(p, "b")] | beam.Flatten())) == ["a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize(("r", "sensitivity"), [(2, 1), (2, 1e6), (1, 0.25)])
def test_callers_weights_are_added_and_released_by_the_curve(r, sensitivity):
    curve = bp.snaps_curve(1, 1e-5, 10, r)
    weights = {chance: curve.weight_at(chance) * sensitivity for chance in (0.1, 0.5, 0.9)} | {0: 0, 1: 1e300}
    rows = [((chance, key), weight / 2) for chance, weight in weights.items() for key in range(1_500)] * 2
    select = bp.SelectWeighted(
        1, 1e-5, sensitivity=sensitivity, max_partitions_per_user=10, r=r, insecure_seed=0
    )
    found = Counter(chance for chance, _ in collect(lambda p: given(p, rows) | select))
    assert [found[chance] / 1_500 for chance in weights] == pytest.approx(list(weights), abs=0.045)
    assert (found[0], found[1]) == (0, 1_500)


@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf"), "1", None])
def test_bad_weights_stop_the_job(weight):
    with pytest.raises(Exception, match="a weight is negative, infinite or not a number"):
        collect(
            lambda p: (
                given(p, [("a", weight)])
                | bp.SelectWeighted(1, 1e-5, sensitivity=1, max_partitions_per_user=1)
            )
        )


def test_callers_weights_refuse_a_budget_that_could_release_nothing():
    with pytest.raises(ValueError, match="budget is too small"):
        bp.SelectWeighted(
            budget=bp.RenyiBudget(30_000, 1e-5, 1e-15), sensitivity=1, max_partitions_per_user=1
        )


def test_keep_selected_keeps_rows_with_their_repeats_and_timestamps():
    def build(pipeline):
        rows = given(pipeline, ROWS) | beam.Map(lambda row: beam.window.TimestampedValue(row, row[0]))
        kept = rows | bp.KeepSelected(given(pipeline, ["k0", "k9", "k9", "absent"], "Keys"))
        return kept | beam.Map(lambda row, stamp=beam.DoFn.TimestampParam: (int(stamp), row[1]))

    assert Counter(collect(build)) == Counter(row for row in ROWS if row[1] in ("k0", "k9"))


def test_keep_selected_takes_tables_and_composite_keys():
    table = TABLE.append_column("odd", pa.array(np.array(TABLE["user"]) % 2))
    keys = [("k0", 1), ("k3", 0)]
    found = collect(lambda p: given(p, [table]) | bp.KeepSelected(given(p, keys, "Keys"), key=["key", "odd"]))
    assert pa.concat_tables(found).to_pylist() == [
        row for row in table.to_pylist() if (row["key"], row["odd"]) in keys
    ]


def test_keep_selected_with_no_keys_keeps_nothing():
    assert collect(lambda p: given(p, ROWS) | bp.KeepSelected(given(p, [], "Keys"))) == []
