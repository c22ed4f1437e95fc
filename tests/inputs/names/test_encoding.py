"""A value has one name, whatever holds it, and a key decodes to what went in."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from beam_partition import InputError
from beam_partition.inputs.names import columns
from beam_partition.inputs.names.encoding import NULL, decode, decoded, encode_key, encode_user
from beam_partition.known_keys.shapes import shapes_of

SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.text(st.characters()),
    st.binary(),
    st.integers(),
    st.integers(-(2**200), 2**200),
    st.floats(allow_nan=False),
    st.decimals(allow_nan=False, allow_infinity=False, places=3),
    st.dates(),
    st.datetimes(),
    st.times(),
    st.uuids(),
)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3).map(tuple), max_leaves=6)


def encoded_rows(column):
    return column.names.take(column.index).to_pylist()


@given(VALUES)
def test_keys_come_back_with_their_type(value):
    back = decode(encode_key(value))
    assert back == value
    assert type(back) is type(value)


def shape_of(value):
    if isinstance(value, tuple):
        return tuple(map(shape_of, value))
    return None if value is None else type(value).__name__


@given(st.lists(VALUES, max_size=30), st.integers(0, 3))
@example([("a", "b"), ("3:s" * 400, 7), ("a", ("b",)), ("a", (7,)), ("a",), (), ("a", None)], 0)
def test_every_shape_of_key_is_found(values, skipped):
    names = pa.array(map(encode_key, values), pa.large_binary())
    assert shapes_of(names[skipped:]) == set(map(shape_of, values[skipped:])) - {None}


@pytest.mark.parametrize(
    "value", [10**5000, "\ud800", pd.Timestamp("2024-01-01 00:00:00.000000001"), ((), (None,))], ids=type
)
def test_awkward_keys_come_back(value):
    assert decoded(columns.from_python([value], encode_key)) == [value]


@given(
    st.lists(VALUES, min_size=1, max_size=6)
    | st.lists(st.tuples(st.text(), st.integers() | st.none()), min_size=1)
)
def test_no_row_changes_how_another_is_read(values):
    column = columns.from_python(values, encode_key)
    assert encoded_rows(column) == [encode_key(value) for value in values]
    assert len(set(column.names.to_pylist())) == len(column.names)


@pytest.mark.parametrize("encode", [encode_key, encode_user])
@pytest.mark.parametrize(
    ("values", "kind"),
    [
        *(([7, None, 0, 7], kind) for kind in (pa.int8(), pa.uint16(), pa.int32(), pa.int64())),
        ([2**64 - 1, 2**63], pa.uint64()),
        ([-(2**63)], pa.int64()),
        *(
            (["é", "", None], kind)
            for kind in (pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string()))
        ),
        *(([b"\0\xff", None], kind) for kind in (pa.binary(), pa.large_binary(), pa.binary(2))),
        ([True, False, None], pa.bool_()),
        ([7.0, -0.0, 0.0, None], pa.float32()),
        ([1.5, 7.0, -0.0, 0.0, None], pa.float64()),
        ([dt.date(2024, 2, 29), None], pa.date32()),
        ([dt.date(2024, 2, 29)], pa.date64()),
        *(([dt.datetime(2024, 1, 1, 5)], pa.timestamp(unit)) for unit in ("s", "us", "ns")),
        ([dt.datetime(2024, 1, 1, tzinfo=dt.timezone.utc)], pa.timestamp("ms", "Asia/Tokyo")),
        ([Decimal("1.5"), Decimal(100)], pa.decimal128(10, 2)),
        ([("a", 1), ("a", None), ("a", 1)], pa.struct([("x", pa.string()), ("y", pa.int32())])),
        ([("a", 1), None], pa.struct([("x", pa.string()), ("y", pa.int32())])),
        ([(1, 2), (), None], pa.list_(pa.int64())),
        ([None, None], pa.null()),
    ],
)
def test_arrow_and_python_values_meet(values, kind, encode):
    array = pa.array(values, kind)
    expected = [encode(value) for value in values]
    assert encoded_rows(columns.from_arrow(array, encode)) == expected
    assert encoded_rows(columns.from_arrow(pa.chunked_array([array[:1], array[1:]]), encode)) == expected


def test_equal_numbers_have_one_name_but_their_text_has_another():
    sevens = [7, 7.0, Decimal("7.00"), np.int8(7), np.float32(7)]
    assert len({encode_user(value) for value in sevens}) == 1
    assert encode_user("7") != encode_user(7) != encode_user(b"7")
    assert encode_user(True) == encode_user(1)
    assert encode_user(Decimal("0.5")) == encode_user(0.5)


@pytest.mark.parametrize("user", [None, float("nan"), pd.NA, pd.NaT, np.datetime64("NaT"), ("org", None), ()])
def test_missing_users_are_recognised(user):
    assert encode_user(user) == NULL


@pytest.mark.parametrize("others", [[], [None]])
def test_a_struct_user_is_the_same_in_any_order_of_fields(others):
    arrays = [pa.array([user, *others]) for user in ({"a": 1, "b": 2}, {"b": 2, "a": 1})]
    assert len({encoded_rows(columns.from_arrow(array, encode_user))[0] for array in arrays}) == 1


def test_numpy_times_are_times():
    assert decode(encode_key(np.datetime64("2024-01-02"))) == dt.date(2024, 1, 2)
    for unit in ("s", "ns"):
        assert decode(encode_key(np.datetime64("2024-01-02T03:04:05", unit))) == dt.datetime(
            2024, 1, 2, 3, 4, 5
        )


def test_tuples_cannot_be_confused():
    values = [
        ("a", "b"),
        ("ab",),
        ("a2:sb",),
        (("a",), "b"),
        ("a", ("b",)),
        "ab",
        uuid.UUID(int=1),
        bytes(15) + b"\1",
    ]
    assert len(set(map(encode_key, values))) == len(values)


def test_dictionary_entries_that_no_row_has_are_ignored():
    array = pa.DictionaryArray.from_arrays([2, 0], ["a", "unused", "a"])
    assert columns.from_arrow(array, encode_key).names.to_pylist() == [b"sa"]


def test_errors_name_the_cause_and_not_the_value():
    with pytest.raises(InputError, match="type set") as error:
        encode_key({"secret"})
    assert "secret" not in str(error.value)
    with pytest.raises(InputError, match="too large to be exact"):
        encode_user(2.0**60)
