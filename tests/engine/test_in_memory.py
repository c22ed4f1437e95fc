"""`select_partitions`: the data that it takes, what it releases, and its errors."""

import dataclasses
import datetime as dt
from collections import Counter, namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import beam_partition as bp
from beam_partition.kernels import sequential
from tests.builders import zipf_rows

ROWS = zipf_rows()
Visit = namedtuple("Visit", ["page", "visitor"])


@dataclasses.dataclass
class Event:
    visitor: int
    page: str


def select(data, **options):
    return bp.select_partitions(data, **{"epsilon": 3, "delta": 1e-5, "insecure_seed": 1, **options})


def held_by(users, *keys):
    return [(user, key) for user in range(users) for key in keys]


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
        pa.record_batch,
        lambda data: pd.DataFrame(data).astype({"page": "category", "visitor": float}),
        lambda data: pd.DataFrame(data).astype({"page": "string[pyarrow]", "visitor": "Int64"}),
        lambda data: pl.DataFrame(data).cast({"page": pl.Categorical}),
        lambda data: pa.table(data).to_batches(max_chunksize=100),
        lambda data: pa.table(data).to_pylist(),
        lambda data: map(Visit, data["page"], data["visitor"]),
        lambda data: map(Event, data["visitor"], data["page"]),
    ],
)
def test_every_form_of_data_gives_the_same_keys(convert):
    users, keys = map(list, zip(*ROWS, strict=True))
    expected = select(ROWS)
    assert len(expected) > 20
    assert select(convert({"visitor": users, "page": keys}), user="visitor", key="page") == expected


@pytest.mark.parametrize("convert", [list, pd.DataFrame, pa.Table.from_pylist])
def test_lists_of_names_and_functions(convert):
    rows = convert([{"org": n % 2, "id": n // 2, "day": dt.date(2024, 1, 1), "q": "Hi"} for n in range(100)])
    assert select(rows, user=["org", "id"], key=["day", "q"]) == [(dt.date(2024, 1, 1), "Hi")]
    assert select(rows, user=lambda row: (row["org"], row["id"]), key=lambda row: row["q"].lower()) == ["hi"]
    assert select(rows, user="org", key=["q"]) == []


def test_mixed_objects_in_a_frame_keep_their_types():
    keys = [1, "1", b"1", 2**80, None, (1, "a")]
    frame = pd.DataFrame(held_by(200, *keys), columns=["user", "key"], dtype=object)
    assert Counter(select(frame)) == Counter(keys)


@pytest.mark.parametrize("strategy", bp.STRATEGIES)
def test_a_key_of_one_user_stays_hidden_and_a_common_one_comes_out(strategy):
    rows = (
        held_by(300, "common") + [("loud", "mine")] * 5_000 + [(f"solo {n}", f"own {n}") for n in range(300)]
    )
    assert select(rows, strategy=strategy, delta=1e-9) == ["common"]


@pytest.mark.parametrize(
    "strategy", ["optimal", "weighted-snaps", "weighted-gaussian", "sips-snaps", "sips-gaussian"]
)
def test_min_users_is_a_hard_floor(strategy):
    rows = [
        (f"{key} {user}", (users, key))
        for users in (19, 20, 30)
        for key in range(300)
        for user in range(users)
    ]
    rows = [((user, key[0]), key) for user, key in rows]
    released = Counter(
        users for users, _ in select(rows, strategy=strategy, epsilon=20, delta=1e-2, min_users=20)
    )
    assert (released[19], released[30]) == (0, 300)
    assert released[20] < 15  # A filter would release them all, and so show who made the twentieth.


def test_runs_differ_without_a_seed():
    rows = [(f"{key} {user}", key) for key in range(200) for user in range(11)]
    assert select(rows, epsilon=1, insecure_seed=None) != select(rows, epsilon=1, insecure_seed=None)


@pytest.mark.parametrize(
    "empty", [[], pd.DataFrame({"user": [], "key": []}), pa.table({"user": [], "key": []})]
)
def test_empty_input(empty):
    assert select(empty) == []


@pytest.mark.parametrize("convert", [list, lambda rows: pd.DataFrame(rows, columns=["user", "key"])])
def test_rows_without_a_user(convert):
    rows = convert(held_by(100, "kept") + [(None, "lost"), (float("nan"), "lost")] * 100)
    with pytest.raises(bp.InputError, match="no user.*drop_missing_users"):
        select(rows)
    assert select(rows, drop_missing_users=True) == ["kept"]
    assert select([(None, "x")], drop_missing_users=True) == []


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ROWS, {"epsilon": 0}, "epsilon must be a number from 0.01 to 20"),
        (ROWS, {"epsilon": float("nan")}, "epsilon must be"),
        (ROWS, {"delta": 0.5}, "delta must be a number from 1e-15 to 0.01"),
        (ROWS, {"delta": None}, "both epsilon and delta"),
        (ROWS, {"budget": bp.RenyiBudget(2, 1, 1e-6)}, "not both"),
        (ROWS, {"strategy": "best"}, "unknown strategy 'best'; the choices are: auto, optimal"),
        (ROWS, {"max_partitions_per_user": 0}, "max_partitions_per_user must be"),
        (ROWS, {"insecure_seed": False}, "insecure_seed must be a whole number"),
        (ROWS, {"rounds": 0}, "rounds must be"),
        (ROWS, {"rounds": 3, "strategy": "sips-snaps"}, "rounds is an option of auto"),
        *(
            (ROWS, {"min_users": 5, "strategy": s}, "no proof")
            for s in ("mad2r-snaps", "policy-snaps", "greedy-laplace")
        ),
        *(
            (ROWS, {"curve": "staircase", "strategy": s}, "any number of weights")
            for s in ("mad2r-snaps", "policy-snaps")
        ),
        (ROWS, {"curve": "smooth"}, "unknown curve"),
        (ROWS, {"user": "id"}, "both user and key"),
        (ROWS, {"user": 0, "key": 1}, "must be a field name"),
        (pa.table({"a": [1], "b": [2]}), {"user": "a", "key": "c"}, "'c' is missing; the fields are: a, b"),
        (pd.DataFrame({"a": [1], "b": [2]}), {}, "'user' is missing; the fields are: a, b"),
        ([Visit("page", 1)], {}, "has no field 'user'"),
        ([Visit("page", 1)], {"user": "visitor", "key": "count"}, "has no field 'count'"),
        ([(1, 2, 3)], {}, "not a .user, key. pair"),
        (["ab"], {}, "type str has no field .* put it in a list"),
        ([(1, "x" * 65_537)], {}, "key is longer than the limit of 65,536 bytes"),
        ({"user": [1], "key": [2]}, {}, "data must be a table"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        select(data, **options)


def test_sequential_strategies_refuse_large_input(monkeypatch):
    monkeypatch.setattr(sequential, "MAX_ROWS", 1_000)
    with pytest.raises(bp.InputError, match="at most 1,000 rows: use the strategy auto"):
        select(ROWS, strategy="policy-snaps")


@pytest.mark.slow
def test_the_staircase_releases_about_as_many_keys():
    options = {"strategy": "weighted-snaps", "epsilon": 1}
    assert np.isclose(len(select(ROWS, curve="staircase", **options)), len(select(ROWS, **options)), atol=2)
