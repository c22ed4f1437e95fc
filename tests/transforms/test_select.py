"""SelectPartitions and CountPartitions on Beam, which must give what a run in memory gives."""

import dataclasses
import datetime as dt
import typing
from collections import Counter

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.display import DisplayData

import beam_partition as bp
from beam_partition.engine.one_block import histograms_of
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
from benchmarks.datasets import as_block, zipf
from tests.builders import zipf_rows
from tests.conftest import collect, new_pipeline

ROWS = zipf_rows()
TABLE = pa.table(dict(zip(("user", "key"), zip(*ROWS, strict=True), strict=True)))
OPTIONS = {"epsilon": 3, "delta": 1e-5, "insecure_seed": 1}


class Visit(typing.NamedTuple):
    page: str
    visitor: int


@dataclasses.dataclass
class Event:
    visitor: int
    page: str


def given(pipeline, rows, label="Rows"):
    """The rows as they are, with no coder or type guessed from them."""
    return (
        pipeline
        | label >> beam.Impulse()
        | f"{label} out" >> beam.FlatMap(lambda _: rows).with_output_types(typing.Any)
    )


def select(rows, *flags, **options):
    return collect(lambda p: given(p, rows) | bp.SelectPartitions(**OPTIONS | options), *flags)


@pytest.mark.parametrize("strategy", bp.STRATEGIES)
def test_the_pipeline_equals_the_run_in_memory(strategy):
    expected = bp.select_partitions(ROWS, strategy=strategy, max_partitions_per_user=5, **OPTIONS)
    assert len(expected) > 10
    batches = TABLE.to_batches(max_chunksize=500)
    assert sorted(select(batches, strategy=strategy, max_partitions_per_user=5, num_shards=3)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [None, 2, 200])
def test_shards_change_nothing(num_shards):
    assert sorted(select(ROWS, rounds=3, num_shards=num_shards)) == bp.select_partitions(
        ROWS, rounds=3, **OPTIONS
    )


@pytest.mark.parametrize("num_shards", [2, 9])
def test_a_short_branch_passes_through_the_other_rounds(num_shards):
    rows = [(user, user % 30) for user in range(3_000)]
    assert sorted(select(rows, rounds=4, num_shards=num_shards)) == list(range(30))


@pytest.mark.slow
@pytest.mark.parametrize(("num_shards", "min_users"), [(3, 1), (9, 4)])
@pytest.mark.parametrize(("users", "size", "weighting"), [(600, 300, "Scheduled"), (4_000, 5, "Steered")])
def test_autos_branches_give_the_same_keys_on_shards(users, size, weighting, num_shards, min_users):
    table, options = zipf(users, size, 0.5, 1.2, 9_000)(0), {"rounds": 6, "min_users": min_users}
    plan = make_plan(DpBudget(OPTIONS["epsilon"], OPTIONS["delta"]), **options)
    branch = plan.choose(histograms_of(as_block(table)), Secret.draw(OPTIONS["insecure_seed"]))
    assert type(branch[0].weighting).__name__ == weighting
    expected = bp.select_partitions(table, **options, **OPTIONS)
    assert (
        sorted(select([table], num_shards=num_shards, **options), key=str) == sorted(expected, key=str) != []
    )


def test_kinds_of_rows_meet():
    """Each kind holds a fifth of each user's rows."""
    makers = [
        lambda user, key: {"visitor": user, "page": key},
        lambda user, key: Visit(key, user),
        lambda user, key: beam.Row(visitor=float(user), page=key),
        Event,
        lambda user, key: pa.table({"visitor": pa.array([user], pa.int16()), "page": [key]}),
    ]
    rows = [makers[n % 5](*row) for n, row in enumerate(ROWS)]
    found = select(rows, user="visitor", key="page", rounds=2)
    assert sorted(found) == bp.select_partitions(ROWS, rounds=2, **OPTIONS)


def test_keys_keep_their_types():
    keys = ["7", b"7", 7, 2**90, None, dt.date(2024, 1, 1), ("a", 1, (b"",)), ""]
    found = select([((user, "u"), key) for user in range(100) for key in keys], strategy="weighted-snaps")
    assert Counter(found) == Counter(keys)


def test_a_key_of_one_user_is_not_released():
    rows = [(user, "common") for user in range(200)] + [("loud", "mine")] * 20_000
    assert select(rows, strategy="mad2r-snaps", delta=1e-9, insecure_seed=None, num_shards=4) == ["common"]


@pytest.mark.parametrize("rows", [[], [TABLE[:0]], [(None, "a")]], ids=["no rows", "empty table", "dropped"])
def test_empty_input_gives_empty_output(rows):
    assert select(rows, rounds=3, drop_missing_users=True) == []


def test_a_row_with_no_user_stops_the_job():
    with pytest.raises(Exception, match="a row has no user"):
        select([(1, "a"), (None, "a")], rounds=1)


def test_a_missing_field_fails_before_the_job_starts():
    rows = new_pipeline() | beam.Create([Visit("home", 1)])
    with pytest.raises(ValueError, match="'url' is missing; the fields are: page, visitor"):
        rows | bp.SelectPartitions(1, 1e-5, user="visitor", key="url")


def test_each_use_has_its_own_secret():
    rows = [(f"{key} {user}", key) for key in range(300) for user in range(11)]
    selection = bp.SelectPartitions(1, 1e-5, strategy="optimal")

    def twice(pipeline):
        source = given(pipeline, rows)
        return [
            source | name >> selection | f"Mark {name}" >> beam.Map(lambda key, n=name: (n, key))
            for name in "ab"
        ] | beam.Flatten()

    found = collect(twice)
    first, second = ({key for mark, key in found if mark == name} for name in "ab")
    assert first - second and second - first


def test_overspending_fails_when_the_pipeline_is_built():
    rows, total = given(new_pipeline(), ROWS), bp.SharedBudget(1, 1e-5)
    selection = bp.SelectPartitions(budget=total.share(0.4), rounds=1)
    rows | "First" >> selection
    rows | "Second" >> selection
    with pytest.raises(ValueError, match="overspent: this selection needs 0.4 of it, and 0.2 is left"):
        rows | "Third" >> bp.CountPartitions(budget=total.share(0.4))


def test_counts_are_within_their_bound():
    counting = bp.CountPartitions(
        max_partitions_per_user=12, min_users=3, num_shards=3, **OPTIONS | {"epsilon": 8}
    )
    found = dict(collect(lambda p: given(p, [TABLE]) | counting))
    true = Counter(key for _, key in set(ROWS))
    errors = [count - true[key] for key, count in found.items()]
    assert 0 < max(map(abs, errors)) <= counting.max_error
    assert abs(sum(errors)) < len(errors)
    assert {key for key, users in true.items() if users > 2 * counting.max_error + 2} <= set(found)
    assert counting.error_bound(0.5) < counting.max_error


def test_as_rows():
    visits = [Visit("home", user) for user in range(100)]
    fields = {"user": "visitor", "as_rows": True, **OPTIONS}
    (key,) = collect(
        lambda p: (
            p
            | beam.Create(visits)
            | bp.SelectPartitions(key=["page"], rounds=1, **fields)
            | beam.Map(lambda row: row._asdict())
        )
    )
    (count,) = collect(
        lambda p: (
            p
            | beam.Create(visits)
            | bp.CountPartitions(key="page", **fields)
            | beam.Map(lambda row: row._asdict())
        )
    )
    assert key == {"page": "home"}
    assert count == {"page": "home", "count": pytest.approx(100, abs=6)}


def test_type_hints_and_display_data():
    pipeline, selection = new_pipeline(), bp.SelectPartitions(1, 1e-5, rounds=1)
    pairs = pipeline | beam.Create([(1, "a")])
    assert (pairs | selection).element_type is str
    assert (pairs | bp.WeighContributions()).element_type == beam.typehints.Tuple[str, float]
    assert (pairs | bp.CountPartitions(1, 1e-5)).element_type == beam.typehints.Tuple[str, int]
    shown = {item.key: item.value for item in DisplayData.create_from(selection).items}
    assert shown.items() >= {"epsilon": 1, "delta": 1e-5, "strategy": "auto", "private": True}.items()
