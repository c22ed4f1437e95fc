"""JSON Lines: values of any type, bad lines, and files that are read in pieces."""

import gzip
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_partition.errors import InputError
from beam_partition.inputs.files import listing
from beam_partition.inputs.files.formats import lines
from beam_partition.inputs.files.formats.jsonl import JsonLinesFile
from tests.inputs.helpers import CLEAN, SECRET, by_task, read, refusal, request, saved


def jsonl(records, **options):
    return "".join(json.dumps(record, **options) + "\n" for record in records)


TEXT = jsonl(({"user": int(user), "key": key} for user, key in CLEAN), ensure_ascii=False)
FORMS = {
    "clean": TEXT,
    "users as strings": jsonl({"key": key, "user": user} for user, key in CLEAN),
    "users as floats": jsonl({"user": float(user), "key": key} for user, key in CLEAN),
    "users of mixed types": TEXT.replace(": 2,", ': "2",').replace(": 44,", ": 4.4e1,"),
    "names in another case": TEXT.replace('"user"', '"User "', 2),
    "other fields of any type": jsonl({"user": u, "key": k, "x": [u, {"y": 1}]} for u, k in CLEAN),
    "byte-order mark": "\ufeff" + TEXT,
    "utf-16": TEXT.encode("utf-16"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "blank lines": "\n" + TEXT.replace("\n", "\n  \n"),
    "no last line end": TEXT.rstrip(),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_the_clean_file(tmp_path, form):
    assert read(saved(tmp_path, "in.jsonl", FORMS[form])) == CLEAN


def test_nested_fields_are_named_with_dots(tmp_path):
    records = [{"who": {"id": 1}, "a": {"b": {"c": "x"}, "d": 5}}, {"who.id": 2, "a": {"b.c": "y"}}]
    options = {"user": "who.id", "keys": ("a.b.c", "a.d")}
    assert read(saved(tmp_path, "one.jsonl", jsonl(records[:1])), **options) == [("1", ("x", "5"))]
    assert read(saved(tmp_path, "two.jsonl", jsonl(records)), **options) == [
        ("1", ("x", "5")),
        ("2", ("y", None)),
    ]


def test_a_list_holds_several_keys(tmp_path):
    records = [
        {"user": 1, "key": ["a", "b"], "items": [{"id": 1}, {"id": 2}]},
        {"user": 2, "key": [], "items": []},
    ]
    path = saved(tmp_path, "in.jsonl", jsonl(records))
    assert read(path) == [("1", "a"), ("1", "b")]
    assert read(path, keys=("items.id",)) == [("1", "1"), ("1", "2")]
    assert "line 1: more than one key field holds a list" in refusal(path, keys=("key", "items.id"))


def test_keys_are_text_as_typed(tmp_path):
    literals = ["7", '"7"', "1e5", "1.50", "true", '"null"', "null", "123456789012345678901234567890"]
    path = saved(tmp_path, "in.jsonl", "".join(f'{{"user": 1, "key": {key}}}\n' for key in literals))
    assert [key for _, key in read(path)] == ["7", "7", "1e5", "1.50", "true", "null", None, literals[-1]]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f'{{"key": "{SECRET}"}}', "--drop-missing-users"),
        (f'{{"user": null, "key": "{SECRET}"}}', "--drop-missing-users"),
        (f'{{"user": "", "key": "{SECRET}"}}', "--drop-missing-users"),
        (f'{{"user": NaN, "key": "{SECRET}"}}', "--drop-missing-users"),
        ('{"user": 1.5e300, "key": "a"}', "too large to be exact"),
        (f'{{"user": ["{SECRET}"], "key": "a"}}', "holds a list"),
        (f'{{"user": "1", "key": {{"{SECRET}": 1}}}}', "holds an object"),
        ('{"user": "1", "key": "\\ud800"}', "surrogate"),
        (f'{{"user": "1", "key": "{SECRET}",}}', "not valid JSON Lines"),
        (f'{{"user": "1",\n"key": "{SECRET}"}}', "not valid JSON Lines"),
        ('{"user": "1", "key": "a"} {"user": "2", "key": "b"}', "not valid JSON Lines"),
        (f'[{{"user": 1, "key": "{SECRET}"}}]', "jq"),
        ("null", "not valid JSON Lines"),
        ("[" * 100_000, "not valid JSON Lines"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_record_is_named_by_its_line(tmp_path, line, expected):
    saved(tmp_path, "a.jsonl", TEXT)
    message = refusal(saved(tmp_path, "b.jsonl", '{"user": "1", "key": "a"}\n' + line + "\n").parent)
    assert "b.jsonl, line 2: " in message
    assert expected in message
    assert "b.jsonl, line 1: " in refusal(saved(tmp_path, "b.jsonl", line + "\n").parent)


def test_a_field_that_no_record_has_names_the_choices(tmp_path):
    path = saved(tmp_path, "in.jsonl", jsonl([{"user": 1, "keys": "a", "scores": {SECRET: 1}}]))
    assert "no column 'key' (did you mean 'keys'?); its columns are 'user', 'keys', 'scores.*'" in refusal(
        path
    )


VALUES = st.sampled_from(
    [
        '"a"',
        '"\\u00e9"',
        '""',
        "7",
        "-0",
        "7.0",
        "1e2",
        "9223372036854775808",
        "true",
        "null",
        "NaN",
        '["a", null]',
    ]
)


@settings(max_examples=200)
@given(st.lists(VALUES, min_size=1, max_size=3), st.sampled_from(["key", "in.key"]))
def test_a_record_reads_the_same_whatever_is_beside_it(tmp_path_factory, literals, name):
    records = [f'{{"user": {i}, "key": {key}, "in": {{"key": {key}}}}}\n' for i, key in enumerate(literals)]
    path = saved(tmp_path_factory.getbasetemp(), "beside.jsonl", "".join(records))
    together = read(path, keys=(name,))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JsonLinesFile, "_by_arrow", lambda *_: None)
        assert read(path, keys=(name,)) == together


def test_regular_records_are_left_to_arrow(tmp_path, monkeypatch):
    monkeypatch.delattr(JsonLinesFile, "_by_python")
    assert read(saved(tmp_path, "in.jsonl", FORMS["windows line ends"])) == CLEAN


def read_in_pieces(path):
    tasks = by_task(request(path))
    assert len(tasks) > 1
    return [row for task in tasks for row in task]


@pytest.mark.parametrize("form", ["clean", "byte-order mark", "utf-16", "gzip", *list(FORMS)[8:12]])
def test_pieces_of_a_file_hold_each_line_once(tmp_path, monkeypatch, form):
    path = saved(tmp_path, "in.jsonl", FORMS[form])
    monkeypatch.setattr(lines, "BLOCK_BYTES", 16)
    for size in (7, 27, 28, 29, 30, 31, 32, 60):
        monkeypatch.setattr(listing, "TASK_BYTES", size)
        assert read_in_pieces(path) == CLEAN


def test_an_error_in_a_later_piece_has_its_line_in_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "TASK_BYTES", 50)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 31)
    with pytest.raises(InputError, match="line 9: "):
        read_in_pieces(saved(tmp_path, "in.jsonl", FORMS["windows line ends"] * 2 + "oops\n"))
