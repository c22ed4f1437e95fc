"""Known keys, in memory."""

import datetime as dt
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.errors import SchemaError
from beam_partition.inputs.names.encoding import KNOWN, encode_user
from beam_partition.inputs.names.users import persons_of
from beam_partition.known_keys import placeholders
from tests.builders import PAIRS, zipf_rows

ROWS = [(user, "common") for user in range(300)] + [(1, "rare"), (2, "private")]
OPTIONS = {"budget": bp.ZcdpBudget(0.1, 1e-6), "insecure_seed": 0}
COUNT_STRATEGIES = pytest.mark.parametrize("strategy", ["auto", "one-pass"])


def selected(rows, known, **options):
    return sorted(bp.select_partitions(rows, known_keys=known, **{"strategy": "optimal"} | OPTIONS | options))


@pytest.mark.parametrize(
    "strategy", ["auto", "optimal", "mad2r-gaussian", "policy-gaussian", "greedy-laplace"]
)
def test_known_keys_come_out_once_whoever_holds_them(strategy):
    known = ["rare", "nobody's", "nobody's"]
    assert selected(ROWS, known, strategy=strategy) == ["common", "nobody's", "rare"]
    assert selected([], known, strategy=strategy) == ["nobody's", "rare"]


@COUNT_STRATEGIES
@pytest.mark.parametrize("rows", [ROWS, []], ids=["rows", "no rows"])
def test_keys_that_nobody_holds_get_unbiased_noise_whatever_the_floor(strategy, rows):
    known = [f"nobody's {n}" for n in range(2000)]
    counts = bp.count_partitions(rows, known_keys=known, strategy=strategy, min_users=20, **OPTIONS)
    noise, deviation = np.array([counts[key] for key in known]), counts.summary.noise.standard_deviation
    assert noise.std() == pytest.approx(deviation, rel=0.1)
    assert abs(noise.mean()) < 4 * deviation / np.sqrt(len(known))
    assert counts.summary.released == len(known) + bool(rows)


@COUNT_STRATEGIES
def test_users_of_known_keys_are_counted_also_under_the_floor(strategy):
    rows = [(user, user % 500) for user in range(5000)]
    counts = bp.count_partitions(rows, known_keys=range(500), strategy=strategy, min_users=50, **OPTIONS)
    assert np.mean(list(counts.values())) == pytest.approx(10, abs=counts.summary.error_bound(0.95) / 10)


@pytest.mark.parametrize("strategy", ["auto", "optimal", "sips-gaussian", "mad2r-gaussian", "greedy-laplace"])
def test_users_spend_no_weight_on_known_keys(strategy):
    rows, known = zipf_rows(), [f"known {n}" for n in range(30)]
    padded = rows + [(user, key) for user in range(450) for key in known]
    options = {"strategy": strategy, "max_partitions_per_user": 4, "budget": bp.ZcdpBudget(1, 1e-6)}
    without = selected(rows, [], **options)
    assert len(without) > 5 and selected(padded, known, **options) == sorted(without + known)


@pytest.mark.parametrize(
    "known",
    [
        lambda: {"x", "y"},
        lambda: iter("xy"),
        lambda: {"x": 40, "y": 50},
        lambda: np.array(["x", "y"]),
        lambda: pa.array(["w", "x", "y"])[1:],
        lambda: pa.chunked_array([["x"], ["y"]]),
        lambda: pa.table({"any name": ["x", "y"]}),
        lambda: pd.Series(["x", "y"]),
        lambda: pd.DataFrame({"count": [3, 4], "word": ["x", "y"]}),
        lambda: [{"word": "x", "count": 3}, pa.table({"word": ["y"]})],
        # Categories that no row uses any more may be private.
        lambda: pa.array(["x", "y", "private"]).dictionary_encode()[:2],
        lambda: pd.DataFrame({"word": pd.Categorical(["x", "y", "private"])})[:2],
    ],
)
def test_any_collection_serves(known):
    table = pd.DataFrame(ROWS, columns=["id", "word"])
    assert selected(table, known(), user="id", key="word") == ["common", "x", "y"]


def test_keys_of_several_columns_are_matched_by_name():
    table = pa.table({"id": range(300), "city": ["Oslo"] * 300, "year": [2020] * 300})
    known = pa.table({"year": [2020, 1999], "count": [5, 6], "city": ["Oslo", "Rome"]})
    assert selected(table, known, user="id", key=["city", "year"]) == [("Oslo", 2020), ("Rome", 1999)]


def test_more_keys_than_one_batch_holds(monkeypatch):
    monkeypatch.setattr("beam_partition.known_keys.given.KEYS_AT_ONCE", 7)
    assert selected([], [*range(50), 0]) == list(range(50))


@pytest.mark.parametrize("known", [[], pa.array([], pa.string())])
def test_no_known_keys_change_nothing(known):
    assert selected(ROWS, known) == ["common"]
    assert selected([], known) == []


def test_another_type_is_refused_unless_key_type_joins_them():
    rows = [(user, "7") for user in range(300)]
    with pytest.raises(bp.InputError, match=r"type int, but the rows have keys of the type str.*key_type"):
        selected(rows, [7, 8])
    with pytest.raises(bp.InputError, match=r"\(str, int\).*without their counts"):
        selected(rows, {"7": 300}.items())
    assert selected(rows, [7, 8], key_type=str) == ["7", "8"]
    assert selected(rows, [7, 8], key_type=int) == [7, 8]


@pytest.mark.parametrize("position", [0, 1, 500, 999])
def test_a_rare_type_among_known_tuples_counts_wherever_it_stands(position):
    known = [("fr", f"q{i}") for i in range(1000)]
    rows = [(user, ("fr", 8)) for user in range(300)]
    with pytest.raises(bp.InputError, match=r"rows have keys of the type \(str, int\)"):
        selected(rows, known)
    known[position] = ("de", 7)
    assert set(bp.select_partitions(rows, known_keys=known, **OPTIONS)) == {*known, ("fr", 8)}


@pytest.mark.parametrize("extra", [[], [(999, "secret")]])
def test_one_user_does_not_decide_whether_the_types_are_refused(extra):
    with pytest.raises(bp.InputError, match="rows have keys of the type int"):
        selected([*((user, 7) for user in range(300)), *extra], ["a"])
    assert selected([(user, ("us", 7)) for user, _ in extra], [("us", "7")]) == [("us", "7")]


@pytest.mark.parametrize(
    ("known", "error", "message"),
    [
        ("keys.csv", ValueError, "the keys themselves.*not a str"),
        (3, ValueError, "not a int"),
        (pa.table({"a": ["x"], "b": ["y"]}), SchemaError, "the key's columns, or only one"),
        ([object()], SchemaError, "has a key that cannot be read"),
    ],
)
def test_mistakes_are_named_and_spend_nothing(known, error, message):
    shared = bp.SharedBudget(budget=OPTIONS["budget"])
    with pytest.raises(error, match=message):
        selected(ROWS, known, budget=shared.share(0.5))
    assert shared.remaining == 1


SCALARS = (
    st.text().map("k".__add__)
    | st.binary().map(KNOWN.__add__)
    | st.integers()
    | st.floats(-1e9, 1e9)
    | st.sampled_from([True, None, dt.date(2020, 1, 1), uuid.UUID(bytes=KNOWN * 16), (KNOWN * 12).hex()])
)


@given(st.recursive(SCALARS, lambda parts: st.lists(parts, max_size=2).map(tuple), max_leaves=3))
def test_no_user_is_read_as_a_placeholder(user):
    names = pa.array([encode_user.or_fault(user)], pa.large_binary())
    assert (
        not placeholders.is_placeholder(names).any()
        and not placeholders.is_placeholder(persons_of(names)).any()
    )


def test_a_user_who_copies_a_placeholder_name_does_not_make_their_key_known():
    (batch,) = placeholders.batches_of(["x"], PAIRS)
    assert placeholders.is_placeholder(persons_of(batch.users.names)).all()
    name = batch.users.names[0].as_py()
    for user in (name, name[1:], name.decode("latin-1"), name.hex(), (name,)):
        assert selected([(user, "private")], ["x"]) == ["x"]
