"""Whatever one user's rows hold, and wherever they stand, no other user's pairs change.

The files are written correctly. docs/privacy.md, "What can still go wrong", has what a bad writer can do.
"""

import gzip
import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_partition.errors import InputError
from tests.inputs.helpers import read

pytestmark = pytest.mark.slow

NAMES = ["tenant", "id", "key", "page"]
OTHERS = [{"tenant": "acme", "id": str(n), "key": f"wörd {n % 3}", "page": f"/p/{n}"} for n in range(1, 7)]
WORDS = [*NAMES, "tenant,id", "ids.tenant,ids.id", "tenant,ids.id", "ID", "acme", "1", "sep=;", "é", "PAR1"]
MARKS = ["", " ", ",", ";", "\t", "|", '"', '""', '\\"', "\\", "\n", "\r\n", "\r", "\n\n", "\0", "{", "[{"]
LINES = [mark.join(names) for mark in ",;\t|" for names in (NAMES, NAMES[::-1], ["key", "tenant,id"])]
CELLS = st.sampled_from(WORDS) | st.lists(st.sampled_from(WORDS + MARKS + LINES), max_size=4).map("".join)
# Often all of a user's cells come from these few, so that whole rows look like a header or a title.
ALPHABETS = st.sampled_from([st.sampled_from(["", "key", "tenant,id"]), st.sampled_from(["", *NAMES]), CELLS])
FIELD_NAMES = st.sampled_from(["tenant,ids.id", "tenant,id", "ID", "Tenant"]) | CELLS
VALUES = st.recursive(
    CELLS | st.sampled_from([None, True, 7, 2**70, 0.5, float("nan"), "\ud800"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(CELLS, inner, max_size=2),
    max_leaves=4,
)
# The hostile user's own id may look like a part of the header too.
IDS = st.sampled_from([("acme", "99"), ("tenant", "id"), ("id", "key"), ("key", "tenant,id")])
PLACES = st.just([0] * 4) | st.lists(st.integers(0, len(OTHERS)), min_size=4, max_size=4)


def user_options(prefix=""):
    tenant, number = f"{prefix}tenant", f"{prefix}id"
    both = {"user": (tenant, number)}
    return st.just(both | {"user_as_typed": (f"{tenant},{number}",)}) | st.sampled_from(
        [{"user": number}, both]
    )


KEY_OPTIONS = st.sampled_from(
    [
        {"keys": ("key",)},
        {"keys": ("key", "page")},
        {"keys": ("key",), "keys_as_text": True},
        {"text": "key", "ngrams": (1, 2)},
        {"text": "key", "tokenizer": "whitespace"},
    ]
)
DROPPING = st.sampled_from([{"drop_bad_rows": True}, {"drop_missing_users": True}, {}])
# (how the file is written, --encoding)
ENCODINGS = st.sampled_from([("utf-8", "utf-8"), ("utf-8", None), ("utf-16", None), ("cp1252", "cp1252")])


def with_rows(hostile, places):
    rows = list(OTHERS)
    for row, place in zip(hostile, places, strict=False):
        rows.insert(place, row)
    return rows


def csv_cell(text, delimiter, quotes):
    if quotes == "none":  # Such a writer must drop what it cannot escape.
        return "".join(each for each in text if each not in f"{delimiter}\r\n")
    if quotes == "backslash" and ('"' in text or "\\" in text):
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return '"' + text.replace('"', '""') + '"' if set(text) & set(f'{delimiter}"\r\n') else text


@st.composite
def csv_files(draw):
    """(suffix, the text without the hostile user, the text with them, options)"""
    suffix, delimiter = draw(st.sampled_from([(".csv", ","), (".tsv", "\t"), (".csv", ";"), (".psv", "|")]))
    order, end = draw(st.permutations(NAMES)), draw(st.sampled_from(["\n", "\r\n"]))
    quotes = draw(st.sampled_from([None, "double", "backslash", "none"]))
    top = draw(st.sampled_from(["header", "title", "nothing"]))
    options = draw(user_options()) | {"quotes": quotes}
    if top == "nothing" or draw(st.booleans()):
        options |= {"delimiter": delimiter, "columns": tuple(order) * (top == "nothing")}
    (tenant, number), cells = draw(IDS), draw(ALPHABETS)
    row = st.fixed_dictionaries(
        {"tenant": st.just(tenant), "id": st.just(number), "key": cells, "page": cells}
    )
    both = with_rows(draw(st.lists(row, min_size=1, max_size=4)), draw(PLACES))

    def text_of(rows):
        head = {"header": [delimiter.join(order)], "title": ["Export", "", delimiter.join(order)]}.get(
            top, []
        )
        body = [delimiter.join(csv_cell(row[name], delimiter, quotes) for name in order) for row in rows]
        return end.join([*head, *body, ""])

    return suffix, text_of(OTHERS), text_of(both), options


@st.composite
def json_files(draw):
    """As `csv_files`. The user chooses any value, and the names of any fields below the top level."""
    is_nested, (tenant, number) = draw(st.booleans()), draw(IDS)
    ids = {"tenant": st.just(tenant), "id": st.just(number)}
    row = st.fixed_dictionaries(
        ids,
        optional={"key": VALUES, "page": VALUES, "more": st.dictionaries(FIELD_NAMES, VALUES, max_size=2)},
    )
    both = with_rows(draw(st.lists(row, min_size=1, max_size=4)), draw(PLACES))

    def nested(row):
        return {**row, "ids": {**row.get("more", {}), "tenant": row["tenant"], "id": row["id"]}}

    def text_of(rows):
        return "".join(json.dumps(nested(row) if is_nested else row) + "\n" for row in rows)

    return ".jsonl", text_of(OTHERS), text_of(both), draw(user_options("ids." * is_nested))


@pytest.mark.parametrize("files", [csv_files(), json_files()], ids=["csv", "jsonl"])
def test_no_other_users_pairs_change_or_the_run_is_refused(files):
    was_read = []

    @settings(max_examples=600)
    @given(files, KEY_OPTIONS, DROPPING, ENCODINGS, st.booleans())
    def check(file, keys, dropping, encodings, is_compressed):
        suffix, without, with_them, options = file
        options = options | keys | dropping | {"encoding": encodings[1]}

        def pairs_in(text):
            with tempfile.TemporaryDirectory() as folder:
                path, data = Path(folder, f"in{suffix}" + ".gz" * is_compressed), text.encode(encodings[0])
                path.write_bytes(gzip.compress(data) if is_compressed else data)
                return read(path, **options)

        expected = pairs_in(without)
        others = {user for user, _ in expected}
        assert len(others) == len(OTHERS)
        try:
            found = pairs_in(with_them)
        except InputError:
            was_read.append(False)
            return
        was_read.append(True)
        assert sorted((pair for pair in found if pair[0] in others), key=repr) == sorted(expected, key=repr)
        assert len({user for user, _ in found} - others) <= 1

    check()
    assert sum(was_read) > len(was_read) / 2, "refusing every file must not pass"
