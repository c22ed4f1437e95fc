"""Several sets of keys: the same groups as SQL, by every way in and out, and clear errors."""

import csv
import json
import pickle
import tempfile
from pathlib import Path

import apache_beam as beam
import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.inputs.key_sets import in_sql_form
from beam_partition.inputs.names import tuples
from beam_partition.inputs.names.encoding import decode, encode_key
from beam_partition.outputs.formats import SUFFIXES, unescaped, unguarded
from tests.conftest import LOCAL_RUNNER_FLAG, new_pipeline
from tests.ledger_races import entries_of
from tests.ways_in import call, run_command, transform

ALL = bp.ALL
CROWD = 150  # So many users release a key at the tests' budget, even if each holds one in every set.
VALUES = {"a": [None, "", "ALL", "*", "1:*", "=é"], "b": [None, 0, -7], "c": [None, "x", "y,\n"]}
SCHEMA = pa.schema({"u": pa.int64(), "a": pa.string(), "b": pa.int64(), "c": pa.string()})

some_sets = st.lists(
    st.lists(st.sampled_from("abc"), min_size=1, unique=True), min_size=1, max_size=5, unique_by=frozenset
)
# A row that a crowd holds. In one of its columns, each of those users may have a value of their own.
crowds = st.tuples(*map(st.sampled_from, VALUES.values()), st.sampled_from([None, "a", "b", "c"]))


def table_of(crowd_rows):
    rows = []
    for *values, scattered in crowd_rows:
        for user in range(len(rows), len(rows) + CROWD):
            own = {scattered: 100 + user if scattered == "b" else f"only {user}"} if scattered else {}
            rows.append({"u": user, **dict(zip("abc", values, strict=True)), **own})
    return pa.Table.from_pylist(rows, SCHEMA)


def groups_of_duckdb(table, sets):
    columns, listed = ", ".join(sets.columns), ", ".join(f"({', '.join(each)})" for each in sets.sets)
    query = f"SELECT {columns}, GROUPING({columns}) FROM rows GROUP BY GROUPING SETS ({listed})"
    connection = duckdb.connect()
    connection.register("rows", table)
    return set(connection.execute(f"{query} HAVING COUNT(DISTINCT u) > 1").fetchall())


def rows_in(path, names):
    """An output's rows, read without this package's readers of known keys."""
    if path.suffix == ".parquet":
        return [tuple(row[name] for name in names) for row in pq.read_table(path).to_pylist()]
    if path.suffix == ".jsonl":
        return [tuple(json.loads(line)[name] for name in names) for line in path.read_text().splitlines()]
    if path.suffix == ".txt":
        cells = [list(map(unescaped, line.split("\t"))) for line in path.read_text().splitlines()]
    else:
        assert next(csv.reader(path.read_text().splitlines())) == names
        found = duckdb.execute(
            "FROM read_csv(?, header=1, all_varchar=1, allow_quoted_nulls=false, delim=',', quote='\"')",
            [str(path)],
        )
        cells = [[cell and unguarded(cell) for cell in row] for row in found.fetchall()]
    return [
        tuple(
            int(cell) if cell and name in ("b", "grouping") else cell
            for name, cell in zip(names, row, strict=True)
        )
        for row in cells
    ]


@pytest.mark.slow
@settings(max_examples=3)
@given(some_sets, st.lists(crowds, min_size=1, max_size=5))
@example(
    [["a"], ["a", "b"], ["a", "b", "c"]], [(None, None, None, None), ("", 0, "x", "c"), ("ALL", 0, "x", "b")]
)
@example([["c"]], [("", 0, None, "a"), ("", 0, "y,\n", None)])
def test_the_keys_are_the_groups_of_grouping_sets(column_sets, crowd_rows):
    sets, table = bp.key_sets(*column_sets), table_of(crowd_rows)
    expected, names = groups_of_duckdb(table, sets), [*sets.columns, "grouping"]

    def check(rows):
        rows = list(rows)
        assert set(rows) == expected and len(rows) == len(expected)

    in_memory = call(table, key=sets)
    check(map(in_sql_form, in_memory))
    check(tuple(row.values()) for row in in_memory.to_arrow().select(names).to_pylist())
    check(in_memory.to_polars().rows())
    assert list(in_memory.to_pandas()) == names
    assert call(table.to_pylist(), key=sets) == in_memory
    check(map(in_sql_form, transform([table], key=sets, num_shards=2)))
    check(tuple(row) for row in transform([table], key=sets, as_rows=True))
    for known in (in_memory, in_memory.to_arrow(), in_memory.to_pandas(), in_memory.to_arrow().to_pylist()):
        assert call(table.slice(0, 0), key=sets, known_keys=known) == in_memory

    flags = [f"--key-set={','.join(each)}" for each in column_sets]
    with tempfile.TemporaryDirectory() as name:
        source, empty, again = (Path(name, file) for file in ("in.parquet", "empty.parquet", "again.jsonl"))
        pq.write_table(table, source)
        pq.write_table(table.slice(0, 0), empty)
        for suffix in SUFFIXES:
            output = Path(name, f"keys{suffix}")
            runner = [LOCAL_RUNNER_FLAG] * (suffix == ".parquet")
            assert run_command(source, output, *flags, *runner, key=())[0] == 0
            check(rows_in(output, names))
            code, message = run_command(empty, again, *flags, f"--known-keys={output}", "--overwrite", key=())
            assert code == 0, message
            check(rows_in(again, names))


def test_a_rollup_is_its_levels_in_every_spelling():
    levels = bp.key_sets("a", ["a", "b"], ("a", "b", "c"))
    assert bp.rollup("a", "b", "c") == bp.rollup(["a", "b", "c"]) == levels
    table = table_of([("x", 1, "x", "c")])
    for key in (levels, {"rollup": ["a", "b", "c"]}, {"key_sets": ["a", ["a", "b"], ["a", "b", "c"]]}):
        assert set(call(table, key=key)) == {("x", ALL, ALL), ("x", 1, ALL)}


def test_all_is_one_object_that_sorts_last():
    assert pickle.loads(pickle.dumps(ALL)) is ALL is decode(encode_key(ALL))
    assert sorted([("a", ALL), (ALL, 1), ("a", 2)]) == [("a", 2), ("a", ALL), (ALL, 1)]
    assert ALL not in (None, "ALL", "")


@given(st.lists(st.tuples(*[st.none() | st.text() | st.integers() | st.tuples(st.binary())] * 3), min_size=1))
def test_tuples_come_apart_whatever_their_parts_hold(keys):
    names = pa.array([b"", *map(encode_key, keys)], pa.large_binary())[1:]
    children, parents = tuples.parents_of(names, [0b000, 0b011, 0b101])
    expected = [(a, ALL, ALL) for a, _, _ in keys] + [(ALL, b, ALL) for _, b, _ in keys]
    assert list(map(decode, parents.to_pylist())) == expected
    assert children.tolist() == [*range(len(keys))] * 2


def test_a_bad_row_is_dropped_from_every_set_and_a_list_gives_a_row_for_each_item():
    rows = [{"u": user, "a": "bad", "b": "text"} for user in range(CROWD)]
    rows += [{"u": user, "a": "good", "b": [1, "2"]} for user in range(CROWD)]
    options = {"key": bp.rollup("a", "b"), "key_type": (str, int), "explode": True}
    assert set(call(rows, drop_bad_rows=True, **options)) == {("good", ALL), ("good", 1), ("good", 2)}
    with pytest.raises(bp.InputError, match="cannot be read as the key_type int"):
        call(rows, **options)


def test_a_key_column_may_be_named_grouping():
    keys = call([{"u": user, "Grouping": "x"} for user in range(CROWD)], key=bp.rollup("Grouping"))
    assert keys.to_arrow().to_pylist() == [{"Grouping": "x", "key_grouping": 0}]
    assert call([], key=bp.rollup("Grouping"), known_keys=keys.to_arrow()) == keys


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (bp.rollup, "a roll-up is empty"),
        (bp.key_sets, "at least one set"),
        (lambda: bp.key_sets("a", []), "a set of keys is empty"),
        (lambda: bp.key_sets(["a", "b"], "c", ["b", "a"]), r"\['b', 'a'\] is given twice"),
        (lambda: bp.rollup("a", "b", "a"), "names the column 'a' twice"),
        (lambda: bp.key_sets("a", "A"), "one column twice, as 'a' and as 'A'"),
        (lambda: bp.key_sets(len), "takes column names"),
        (lambda: bp.key_sets(*([str(n // 9), f"x{n % 9}"] for n in range(65))), "at most 64 sets"),
        (lambda: bp.key_sets(list(map(str, range(64)))), "at most 63 columns"),
        (lambda: call([], user=bp.rollup("a")), "user must be a field name"),
        (lambda: call([], key={"cube": ["a"]}), "rollup or key_sets"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_most_columns_fit_a_grouping():
    names = list(map(str, range(63)))
    table = pa.table({"u": range(3000), **dict.fromkeys(names, [1] * 3000)})
    keys = call(table, key=bp.key_sets(*names))
    assert sorted(keys.to_arrow()["grouping"].to_pylist()) == sorted(2**63 - 1 - 2**bit for bit in range(63))
    assert call([], key=bp.key_sets(*names), known_keys=keys.to_arrow()) == keys


def test_an_unknown_column_is_refused_before_any_budget_is_spent():
    total, table = bp.SharedBudget(1, 1e-5), table_of([("x", 1, "x", None)])
    options = {"budget": total.share(0.5), "user": "u", "key": bp.rollup("a", "city")}
    with pytest.raises(ValueError, match="city"):
        bp.count_partitions(table, **options)
    with pytest.raises(ValueError, match="city"):
        new_pipeline() | beam.Create([beam.Row(u=1, a="x")]) | bp.SelectPartitions(**options)
    assert total.remaining == 1


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--rollup", "a", "city"], 1, "no column 'city'"),
        (["--key-set=a", "--key-set="], 2, "a set of keys is empty"),
        (["--key-set=a,"], 2, "an empty column name"),
        (["--key-set=a,b;b,a"], 2, "is given twice"),
        (["--key-set", "a", "b", "--key-set=b,a"], 2, "is given twice"),
        (["--rollup=a", "--key=b"], 2, "either --rollup or --key-set"),
        (["--rollup=a", "--key-set=b"], 2, "either --rollup or --key-set"),
        (["--rollup=a,geo"], 1, "name its fields, such as 'geo.lat'"),
    ],
)
def test_the_command_refuses_bad_sets_before_any_budget_is_spent(flags, code, message, tmp_path):
    table = table_of([("x", 1, "x", None)]).append_column("geo", pa.array([{"lat": 1}] * CROWD))
    pq.write_table(table, tmp_path / "in.parquet")
    ledger = tmp_path / "ledger"
    found = run_command(tmp_path / "in.parquet", tmp_path / "out.csv", f"--ledger={ledger}", *flags, key=())
    assert found[0] == code and message in found[1]
    assert not ledger.exists() or not entries_of(ledger)


def test_the_command_counts_reports_and_draws_a_rollup(tmp_path):
    pq.write_table(table_of([("x", None, "x", None)] * 4), tmp_path / "in.parquet")
    flags = ["--rollup=a,b", "--intervals", f"--report={tmp_path}/r.txt", f"--plot={tmp_path}/c.svg"]

    code, message = run_command(tmp_path / "in.parquet", tmp_path / "out.txt", *flags, key=(), name="count")

    assert code == 0 and "warning" not in message
    child, parent = (line.split("\t") for line in (tmp_path / "out.txt").read_text().splitlines())
    assert (child[:3], parent[:3]) == (["x", "\\N", "0"], ["x", "\\N", "1"])
    assert 550 < int(child[3]) <= int(parent[3]) < 650
    assert all(label in (tmp_path / "c.svg").read_text() for label in ("x, ALL", "x, null"))
    assert "sets of columns: 'a'; 'a', 'b'" in " ".join((tmp_path / "r.txt").read_text().split())
    flags = ["--rollup=a,b", f"--known-keys={tmp_path}/out.txt"]
    assert run_command(tmp_path / "in.parquet", tmp_path / "next.txt", *flags, key=())[0] == 0
