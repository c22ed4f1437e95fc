"""Known keys for a run with several sets of keys. tests/inputs/test_key_sets.py reads outputs back."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_partition as bp
from tests.ways_in import CROWD, call, command, run_command

ALL, PLACES = bp.ALL, bp.rollup("country", "city")
TABLE = pa.table({"u": CROWD, "country": ["fr"] * len(CROWD), "city": [75] * len(CROWD)})


def test_a_known_key_brings_its_parents_and_a_null_is_not_all():
    assert set(call([], key=PLACES, known_keys=[("de", None)])) == {("de", None), ("de", ALL)}
    assert call([], key=PLACES, known_keys=[("de", ALL)]) == [("de", ALL)]


def test_only_coarse_keys_may_be_known():
    assert set(call(TABLE, key=PLACES, known_keys=[("de", ALL)])) == {("de", ALL), ("fr", ALL), ("fr", 75)}


@pytest.mark.parametrize("more", [[], [("fr", None)]])
def test_a_coarse_or_null_key_does_not_hide_that_a_fine_column_has_another_type(more):
    with pytest.raises(bp.InputError, match="give key_type"):
        call(TABLE, key=PLACES, known_keys=[("fr", "75"), *more])


def test_whole_numbers_that_pandas_has_made_floats_get_a_warning(tmp_path):
    TABLE.to_pandas().to_csv(source := tmp_path / "in.csv", index=False)
    assert run_command(source, tmp_path / "1.csv", "--rollup=country,city", key=())[0] == 0
    pd.read_csv(tmp_path / "1.csv").to_csv(tmp_path / "2.csv", index=False)
    for name, is_rewritten in (("1.csv", False), ("2.csv", True)):
        flags = ["--rollup=country,city", f"--known-keys={tmp_path / name}", "--overwrite"]
        _, said = run_command(source, tmp_path / "out.csv", *flags, key=())
        assert ("a whole number that pandas made a float" in said) == is_rewritten


def test_a_gap_that_a_frame_has_rewritten_is_still_left_out():
    known = pd.DataFrame({"country": ["de", "it"], "city": [float("nan"), 6.0], "grouping": [1.0, 0.0]})
    keys = call([], key=PLACES, known_keys=known, key_type=(str, int))
    assert set(keys) == {("de", ALL), ("it", ALL), ("it", 6)}


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (["fr"], "a tuple of 2 parts"),
        ([("fr", 1, 0)], "a tuple of 2 parts"),
        ([(ALL, 75)], "fit none of the sets"),
        ([(ALL, ALL)], "fit none of the sets"),
        ([{"country": "fr", "city": None}], "has no column 'grouping'"),
        (pa.table({"country": ["fr"], "city": [None]}), "has no column 'grouping'"),
        (pa.table({"country": ["fr"]}), "a tuple of 2 parts"),
        (pa.table({"country": ["fr"], "city": [None], "grouping": [2]}), "fit none of the sets"),
        (pa.table({"country": ["fr"], "city": [None], "grouping": [None]}), "fit none of the sets"),
        (
            pa.table({"country": ["fr"], "city": [75], "grouping": [1]}),
            "leaves out a column that has a value",
        ),
    ],
)
def test_known_keys_that_fit_no_set_are_refused(known, message):
    with pytest.raises(ValueError, match=message):
        call(TABLE, key=PLACES, known_keys=known)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.csv", "country,city\nfr,\n", "has no column 'grouping', which tells a null"),
        ("k.jsonl", '{"country": "fr", "city": null}\n', "has no column 'grouping', which tells a null"),
        ("k.csv", "country,city,grouping\nfr,,1\nfr,75,1\n", "line 3: its grouping leaves out a column"),
        ("k.txt", "fr\t75\t812\n", "line 1: its grouping"),
    ],
)
def test_a_file_that_fits_no_set_is_refused(name, text, message, tmp_path):
    pq.write_table(TABLE, tmp_path / "in.parquet")
    (tmp_path / name).write_text(text)
    flags = ["--rollup=country,city", f"--known-keys={tmp_path / name}"]
    code, said = run_command(tmp_path / "in.parquet", tmp_path / "out.csv", *flags, key=())
    assert code == 1 and message in said


def test_a_plain_key_warns_of_known_keys_that_have_a_grouping(tmp_path):
    known = call(TABLE, key=PLACES).to_arrow()
    with pytest.warns(bp.InputWarning, match="has a column 'grouping', which is not read"):
        call(TABLE, key=["country", "city"], known_keys=known)
    pq.write_table(TABLE, tmp_path / "in.parquet")
    assert command(tmp_path / "in.parquet", tmp_path, "--rollup=country,city", key=())
    flag = f"--known-keys={tmp_path}/released/keys.jsonl"
    _, said = run_command(tmp_path / "in.parquet", tmp_path / "out.csv", flag, key=("country", "city"))
    assert "has a column 'grouping', which is not read" in said
