"""A list of known keys that may not be as it was meant is read, with a warning that names the cause."""

import datetime as dt

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_partition as bp
from tests.inputs.helpers import request, saved
from tests.known_keys.files.test_known_files import PAIR, known, names_in, table_of
from tests.ways_in import CROWD, call, command, run_command

pytestmark = pytest.mark.filterwarnings("error::beam_partition.InputWarning")

DATA = "u,k\n" + "".join(f"{user},a\n" for user in CROWD)
DOUBTFUL = [
    (["b", "Grand Total"], "total row"),
    (["b", "1.23457E+11"], "number that a spreadsheet rounded"),
    (["b", "2-Sep"], "date that a spreadsheet rewrote"),
    (["b", "12/31/2024"], "date that a spreadsheet rewrote"),
    (["b", "#NAME?"], "error value"),
    (["b", "cafe\u0301"], "Unicode form NFC"),
    (["b", "caf\u00c3\u00a9"], "another encoding"),
]


@pytest.mark.parametrize(("keys", "cause"), DOUBTFUL)
def test_files_and_lists_get_the_same_warnings(tmp_path, keys, cause):
    with pytest.warns(bp.InputWarning, match=f"k.txt, line 2: the key .*{cause}"):
        assert known(saved(tmp_path, "k.txt", "\n".join(keys))) == keys
    with pytest.warns(bp.InputWarning, match=f"k.csv, line 3: the key .*{cause}"):
        known(saved(tmp_path, "k.csv", "a,b\n" + "".join(f"{key},x\n" for key in keys)), PAIR)
    with pytest.warns(bp.InputWarning, match=f"known_keys, item 2: the key .*{cause}"):
        assert set(call([], known_keys=keys)) == set(keys)
    with pytest.warns(bp.InputWarning, match=cause):
        call([], key=["x", "y"], known_keys=[(key, 1) for key in keys])


def test_ordinary_keys_get_none(tmp_path):
    keys = ["All", "1e+20", "2024-03-01", "Total", "café", "São Paulo", "東京", "3/4", "key", "total"]
    assert known(saved(tmp_path, "k.txt", "\n".join(keys))) == keys
    assert set(call([], known_keys=keys)) == set(keys)


def test_a_header_in_a_txt_file(tmp_path):
    with pytest.warns(bp.InputWarning, match="line 1: the key looks like a header"):
        assert known(saved(tmp_path, "k.txt", "Key\nb\n")) == ["Key", "b"]
    assert known(saved(tmp_path, "k.txt", "key\tcount\r\nb\t12\r\n")) == ["b"]


def test_a_lone_column_with_another_name(tmp_path):
    pq.write_table(table := pa.table({"email": ["b"]}), tmp_path / "k.parquet")
    paths = [saved(tmp_path, "k.csv", "email\nb\n"), saved(tmp_path, "k.jsonl", '{"email": "b"}')]
    for path in (tmp_path / "k.parquet", *paths):
        with pytest.warns(bp.InputWarning, match="has no column 'key', so its only column, 'email'"):
            assert known(path) == ["b"]
    with pytest.warns(bp.InputWarning, match="has no column 'k', so its only column, 'email'"):
        assert call([], known_keys=table) == ["b"]
    assert call([], known_keys=pd.Series(["b"], name="word")) == ["b"]


def test_a_word_that_is_not_folded_as_the_texts_words_are(tmp_path):
    data = table_of(request("data", text="key"), pa.schema({"key": pa.string()}))
    assert len(names_in([saved(tmp_path, "k.txt", "don't\nnew york\nété\n")], data)) == 3
    with pytest.warns(bp.InputWarning, match="line 2: the key is not in the form that the tokenizer gives"):
        names_in([saved(tmp_path, "k.txt", "oslo\nParis\n")], data)


def test_a_list_of_mixed_types():
    with pytest.warns(bp.InputWarning, match="of the type bool or str"):
        call([], known_keys=["SE", False])
    assert call([], known_keys=[1, "2"], key_type="int") == [1, 2]


@pytest.mark.parametrize("options", [[], ["--runner=DirectRunner"]])
def test_the_command_warns_once_and_never_of_the_data(tmp_path, options):
    source = saved(tmp_path, "in.csv", DATA + "7,#NAME?\n8,cafe\u0301\n")
    listed = saved(tmp_path, "k.txt", "1-Mar\n2-Mar\n")
    code, message = run_command(source, tmp_path / "out.txt", f"--known-keys={listed}", *options)
    assert (
        code == 0
        and message.count("warning") == message.count("k.txt, line 1: the key looks like a date") == 1
    )


@pytest.mark.parametrize("suffix", [".csv", ".txt", ".jsonl", ".parquet"])
def test_an_earlier_output_of_times_still_matches_when_keys_turn_to_text(tmp_path, suffix):
    source, last = tmp_path / "in.parquet", tmp_path / f"last{suffix}"
    pq.write_table(pa.table({"u": CROWD, "k": [dt.datetime(2020, 1, 1, 8)] * len(CROWD)}), source)
    assert run_command(source, last)[0] == 0
    assert command(source, tmp_path, "--keys-as-text", f"--known-keys={last}") == ["2020-01-01 08:00:00"]
    zoned = saved(tmp_path, "zoned.txt", "2020-01-01T08:00:00Z\n")
    assert "no zone" in run_command(source, last, "--overwrite", "--keys-as-text", f"--known-keys={zoned}")[1]
