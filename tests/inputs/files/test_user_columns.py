"""Several --user columns: the user is the tuple, in every format."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_partition.cli.main import main
from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.names.users import persons_of
from beam_partition.outputs.destination import Destination
from tests.inputs.helpers import read, refusal, request, saved
from tests.inputs.writers import CSV_FILES, JSON_FILES, TYPED_FILES
from tests.ways_in import CROWD

WRITERS = TYPED_FILES | CSV_FILES | {"in.jsonl": JSON_FILES["in.jsonl"]}
BOTH = ("a", "b")
DIRECT = "--runner DirectRunner"


@pytest.fixture
def select(tmp_path, monkeypatch):
    """Gives the keys and the report's user columns. In in.csv, only the pair of a and b makes a crowd."""
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "in.csv", "a,b,key\n" + "".join(f"{n // 8},{n % 8},shared\n" for n in CROWD))

    def run(line):
        budget = "--epsilon 2 --delta 1e-5 --strategy weighted-gaussian --insecure-seed 1"
        words = f"select {line} --key key {budget} --output out.txt --report r.json --overwrite"
        assert main(words.split()) == 0
        return Path("out.txt").read_text().split(), _users_in(json.loads(Path("r.json").read_text()))

    return run


def _users_in(report):
    return report.get("user") or next(
        filter(None, (_users_in(value) for value in report.values() if isinstance(value, dict))), None
    )


@pytest.mark.parametrize(
    "line",
    [
        "in.csv --user a b",
        "in.csv --user a,b",
        "in.csv --user a --user b",
        "in.csv --user a b a",
        "--user a b in.csv",
        "--user=a,b in.csv",
        "--user a in.csv --user b",
        f"in.csv --user a,b {DIRECT}",
        f"--user a b {DIRECT} in.csv --num-shards 3",
    ],
)
def test_every_way_to_name_two_columns(select, line):
    assert select(line) == (["shared"], ["a", "b"])


@pytest.mark.parametrize("inputs", ["in.csv", "folder", "i*.csv", "./in.csv folder", "--user a in.csv"])
def test_an_input_may_follow_the_user_column(select, inputs):
    saved(Path(), "folder/in.csv", Path("in.csv").read_text())
    assert select(f"--user a {inputs}") == ([], ["a"])


@pytest.mark.parametrize(
    ("name", "options"), [("c.csv", ""), ("c.csv", DIRECT), ("c.parquet", ""), ("c.jsonl", "")]
)
@pytest.mark.parametrize("typed", ["a,b", r"a\,b"])
def test_a_column_with_a_comma_outranks_two(select, name, options, typed):
    table = pa.table({"a": CROWD, "b": CROWD, "a,b": [1] * len(CROWD), "key": ["shared"] * len(CROWD)})
    WRITERS["in" + name[1:]](table, Path(name))
    assert select(f"{name} --user {typed} {options}") == ([], ["a,b"])


def test_all_files_read_the_comma_one_way(tmp_path):
    saved(tmp_path, "1.csv", '"a,b",key\n"1,2",x\n')
    saved(tmp_path, "2.csv", "a,b,key\n1,2,x\n")
    assert "2.csv has no column 'a,b'" in refusal(tmp_path, user=BOTH, user_as_typed=("a,b",))


@pytest.mark.parametrize("name", ["in.csv", "in.parquet", "in.jsonl"])
@pytest.mark.parametrize(("column", "key", "wrong"), [("a", "key", "b"), ("a,b", "kei", "kei")])
def test_the_message_names_the_column_that_is_wrong(tmp_path, name, column, key, wrong):
    WRITERS[name](pa.table({column: [1], "key": ["x"]}), tmp_path / name)
    message = refusal(tmp_path, user=BOTH, user_as_typed=("a,b",), keys=(key,))
    assert f"no column {wrong!r}" in message or f"the columns {column!r}, {wrong!r}" in message


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_has_the_same_users(tmp_path, name):
    columns = {"a": [7, 7, 8, 9], "b": ["x", "", None, "x"], "c": [True, False, True, None]}
    WRITERS[name](pa.table(columns | {"key": list("klmn")}), tmp_path / name)
    found = read(tmp_path / name, user=("a", "b", "c"), drop_missing_users=True)
    assert sorted(found) == [(("7", "", "0"), "l"), (("7", "x", "1"), "k")]
    assert "--drop-missing-users" in refusal(tmp_path / name, user=BOTH)


def test_spellings_of_a_part_are_one_person_and_parts_do_not_run_together(tmp_path):
    saved(tmp_path, "1.csv", "a,b,key\n007,Ann@x.org,k\n7.0, ann@x.org ,k\n1,23,k\n12,3,k\n")
    saved(tmp_path, "2.jsonl", '{"b": "ANN@x.org", "a": 7.0, "key": "k"}\n')
    pq.write_table(pa.table({"b": [b"ann@x.org"], "a": [7.0], "key": ["k"]}), tmp_path / "3.parquet")
    batches = read_all(request(tmp_path, user=BOTH))
    assert len({name for batch in batches for name in persons_of(batch.users.names).to_pylist()}) == 3


@pytest.mark.parametrize("first", ["", ",,\n"], ids=["by Arrow", "by the grammar"])
def test_in_csv_only_quotes_make_a_blank_part(tmp_path, first):
    path = saved(tmp_path, "in.csv", f'a,b,key\n{first}1,,x\n2,  ,x\n3,"",\n')
    assert read(path, user=BOTH, drop_missing_users=True) == [(("3", ""), "")]


def test_a_bad_later_part_is_a_bad_row(tmp_path):
    assert "line 2" in refusal(saved(tmp_path, "1.csv", "a,b,key\n1,1.23457E+11,x\n"), user=BOTH)
    assert "holds a list" in refusal(saved(tmp_path, "2.jsonl", '{"a":1,"b":["x"],"key":1}\n'), user=BOTH)
    pq.write_table(pa.table({"a": [1], "b": [[1]], "key": ["x"]}), tmp_path / "3.parquet")
    assert "user column 'b'" in refusal(tmp_path / "3.parquet", user=BOTH)


def test_a_file_with_any_user_column_is_spared(tmp_path):
    other = str(saved(tmp_path, "out-00000-of-00001.txt", "b\tkey\n1\tx\n"))
    destination = Destination(str(tmp_path / "out.txt"), overwrite=True)
    assert destination.sparing([], BOTH, ["key"]).spared == {other}


@pytest.mark.parametrize("odd", [["acme,7,hello,", 'acme,7,key,"a,b"'], ['acme,7,x,"\n\nkey;a,b\n"']])
def test_a_row_that_spells_the_names_with_their_comma_is_not_the_header(tmp_path, odd):
    path = saved(tmp_path, "in.csv", "\n".join(["a,b,key,page", *odd, "acme,42,mine,/1", "acme,42,mine,/2"]))
    assert read(path, user=BOTH, user_as_typed=("a,b",))[-2:] == [(("acme", "42"), "mine")] * 2
