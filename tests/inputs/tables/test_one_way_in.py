"""The same table gives the same keys, whatever holds it and whichever way it comes in."""

import datetime as dt
import json

import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import beam_partition as bp
from tests import ways_in
from tests.inputs import writers
from tests.ways_in import CROWD, call, command, transform

TEXTS = st.text('ab,;"\\\n é東=', min_size=1, max_size=4)
SCALARS = {
    pa.string(): TEXTS,
    pa.int64(): st.integers(-(2**63), 2**63 - 1),
    pa.float64(): st.sampled_from([0.1, -2.5, 7.0, 1e-5]),
    pa.bool_(): st.booleans(),
    pa.date32(): st.dates(dt.date(1700, 1, 1)),
}
USERS = [lambda n: n, lambda n: f"user {n}", lambda n: float(n)]


@st.composite
def tables(draw):
    """A table, the name of its key, and the keys that a crowd holds. Other keys have one user each."""
    kind = draw(st.sampled_from(list(SCALARS)))
    keys = draw(st.lists(SCALARS[kind], min_size=2, max_size=5, unique=True))
    common, rare, spell = keys[1:], keys[0], draw(st.sampled_from(USERS))
    rows = draw(st.permutations([(n, key) for n in CROWD for key in common] + [(0, rare)] * 40))
    users, column = [spell(n) for n, _ in rows], pa.array([key for _, key in rows], kind)
    shape = draw(st.sampled_from(["flat", "nested", "list"]))
    if shape == "nested":
        column = pa.StructArray.from_arrays([column], ["in"])
    elif shape == "list":
        column = pa.ListArray.from_arrays(range(len(rows) + 1), column)
    return pa.table({"u": users, "k": column}), "k.in" if shape == "nested" else "k", common


def canonical(keys):
    return sorted(json.dumps(key, default=str) for key in keys)


@pytest.mark.slow
@settings(max_examples=8, phases=[Phase.generate])  # Shrinking would take minutes.
@given(tables())
def test_every_format_and_container_gives_the_same_keys(tmp_path_factory, case):
    table, key, common = case
    folder, expected = tmp_path_factory.mktemp("formats"), canonical(common)
    options = {"key": key, "explode": pa.types.is_list(table["k"].type)}
    containers = {name: make(table) for name, make in writers.ELEMENTS.items()}
    for name, data in (containers | {n: make(table) for n, make in writers.WHOLE_DATA.items()}).items():
        assert canonical(call(data, **options)) == expected, name

    # Each container holds some of the rows, so a key is released only if all of them are read alike.
    share = -(-len(table) // len(writers.ELEMENTS))
    parts = [
        make(table.take(list(range(len(table))[i * share :][:share]) or [0]))
        for i, make in enumerate(writers.ELEMENTS.values())
    ]
    found = transform(
        sum(parts, []),
        strategy="optimal",
        epsilon=20,
        delta=1e-2,
        max_partitions_per_user=5,
        min_users=len(CROWD) - 3,
        **options,
    )
    assert canonical(found) == expected

    as_text = canonical(call(table, key_type=str, **options))
    writers.TYPED_FILES["in.parquet"](table, folder / "beam.parquet")
    assert canonical(command(folder / "beam.parquet", folder, "--runner=DirectRunner", key=[key])) == expected
    for name, write in (writers.TYPED_FILES | writers.JSON_FILES | writers.CSV_FILES).items():
        if name in writers.CSV_FILES and pa.types.is_nested(table["k"].type):
            continue
        write(table, folder / name)
        released = command(folder / name, folder, "--quotes=double", key=[key])
        if name in writers.TYPED_FILES:
            assert canonical(released) == expected, name
        elif isinstance(common[0], float):  # Text stays as its writer spelled it.
            assert canonical(map(float, released)) == expected, name
        else:
            assert canonical(released) == as_text, name


@pytest.mark.parametrize(
    ("rows", "key", "expected"),
    [
        ([{"geo": {"country": "fr"}}], "geo.country", "fr"),
        ([{"Geo ": {"COUNTRY": "fr"}}], "geo.country", "fr"),
        ([{"geo.country": "whole", "geo": {"country": "inside"}}], "geo.country", "whole"),
        ([{"a": {"b.c": "x"}}], "a.b.c", "x"),
        ([{"geo": {"country": "fr"}}, {"geo": None}], "geo.country", None),
        ([{"items": [{"sku": "a"}, {"sku": "a"}]}], "items.sku", "a"),
    ],
)
def test_names_mean_the_same_everywhere(tmp_path, rows, key, expected):
    records = [{"who": {"id": 0}, **rows[0]}] + [{"who": {"id": n}, **rows[-1]} for n in CROWD]
    table, names = pa.Table.from_pylist(records), {"user": "who.id", "key": key}
    assert call(records, explode="items" in key, **names) == [expected]
    assert transform([table], explode="items" in key, **names) == [expected]
    for name in ("in.parquet", "in.jsonl"):
        (writers.TYPED_FILES | writers.JSON_FILES)[name](table, tmp_path / name)
        assert command(tmp_path / name, tmp_path, user="who.id", key=[key]) == [expected]


@pytest.mark.parametrize("nobody", [{}, {"u": None}, {"u": ""}, {"u": " \u3000"}, {"u": float("nan")}])
def test_the_same_users_are_missing_everywhere(tmp_path, nobody):
    rows = [{"u": str(n), "k": "a"} for n in CROWD] + [{**nobody, "k": "b"}] * 99
    path = tmp_path / "in.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.raises(bp.InputError, match=r"give drop_missing_users=True to skip such rows \(row 61\)"):
        call(rows)
    assert "line 61" in ways_in.run_command(path, tmp_path / "out.txt")[1]
    assert call(rows, drop_missing_users=True) == transform(rows, drop_missing_users=True) == ["a"]
    assert command(path, tmp_path, "--drop-missing-users") == ["a"]


@pytest.mark.parametrize("names", [{"key": "typo"}, {"user": "typo"}, {"key": "items.typo"}])
def test_a_name_that_no_row_has_is_an_error_even_if_bad_rows_are_dropped(names):
    rows = [{"u": n, "k": "a", "items": [{"sku": 1}]} for n in CROWD]
    for way in (call, transform):
        with pytest.raises(Exception, match="typo' is missing from every row"):
            way(rows, drop_bad_rows=True, **names)


def test_a_field_that_only_a_late_row_has_is_no_error(tmp_path, monkeypatch):
    monkeypatch.setattr("beam_partition.inputs.files.reading._RECORDS_CHECKED", 10)
    rows = [{"u": n} for n in CROWD] + [{"u": 0, "k": "late"}]
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert call(rows) == transform(rows) == command(tmp_path / "in.jsonl", tmp_path) == [None]
    code, message = ways_in.run_command(tmp_path / "in.jsonl", tmp_path / "out.txt", key=["typo"])
    assert (code, "'typo' is missing from every row" in message) == (1, True)
    assert not (tmp_path / "out.txt").exists()
