"""CSV in every dialect, encoding and compression, and the messages for bad files."""

import bz2
import csv
import gzip
import io
import lzma

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_partition.inputs.files import listing
from beam_partition.inputs.files.formats import csv_syntax, lines
from tests.inputs.helpers import CLEAN, SECRET, by_task, read, refusal, request, saved

TEXT = 'user,key\n1,apple\n2,café\n3,"a, b"\n44,007\n'
TABS = "user\tkey\n1\tapple\n2\tcafé\n3\ta, b\n44\t007\n"

FORMS = {
    "clean": TEXT,
    "byte-order mark": "\ufeff" + TEXT,
    "utf-16 little-endian": ("\ufeff" + TEXT).encode("utf-16-le"),
    "utf-16 big-endian": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "excel's unicode text": TABS.replace("\n", "\r\n").encode("utf-16"),
    "tabs": TABS,
    "semicolons": TABS.replace("\t", ";"),
    "pipes": TABS.replace("\t", "|"),
    "sep= line": "sep=;\n" + TABS.replace("\t", ";"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "mixed line ends": 'user,key\r\n1,apple\n2,café\r3,"a, b"\r\n44,007\n',
    "no last line end": TEXT.rstrip(),
    "empty lines": "\n" + TEXT.replace("\n", "\n\n"),
    "lines of spaces": TEXT.replace("\n", "\n \t \n"),
    "rows of delimiters": TEXT + ",\n,\n",
    "title": 'The "big" export; users, by key\n"unclosed\n\n' + TEXT,
    "header in another case": TEXT.replace("user,key", "USER,Key"),
    "header with spaces": TEXT.replace("user,key", " user\xa0, key "),
    "spaces around cells": 'user, key\n 1 , apple \n2, café\n3, "a, b" \n44, 007\n',
    "all quoted": '"user","key"\n"1","apple"\n"2","café"\n"3","a, b"\n"44","007"\n',
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "trailing delimiter in the header only": TEXT.replace("key", "key,"),
    "trailing delimiter in the rows only": "user,key\n" + TEXT[9:].replace("\n", ",\n"),
    "other columns": '"a\nb",key,user\n"x\ny",apple,1\n5" nail,café,2\n,"a, b",3\n,007,44\n',
    "users saved from a float column": 'user,key\n1.0,apple\n2.0,café\n3.00,"a, b"\n44.0,007\n',
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "gzip in two members": gzip.compress(TEXT[:20].encode()) + gzip.compress(TEXT[20:].encode()),
    "gzip of utf-16": gzip.compress(TEXT.encode("utf-16")),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstandard": pa.compress(TEXT.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_the_clean_file(tmp_path, form):
    assert read(saved(tmp_path, "in.csv", FORMS[form])) == CLEAN


@pytest.mark.parametrize("encoding", ["cp1252", "gbk", "utf-16-le", "utf-16-be"])
def test_an_unmarked_encoding_is_asked_for_and_never_guessed(tmp_path, encoding):
    path = saved(tmp_path, "in.csv", TEXT.encode(encoding))
    assert "--encoding" in refusal(path)
    assert read(path, encoding=encoding) == CLEAN


def test_a_byte_order_mark_outranks_the_option(tmp_path):
    assert read(saved(tmp_path, "in.csv", "\ufeff" + TEXT), encoding="cp1252") == CLEAN


def test_values_stay_as_typed(tmp_path):
    keys = ["007", "NA", "null", "1e5", "7.0", "", "True", "2024-01-02", "e\u0301", '5" nail', "a\0b"]
    path = saved(tmp_path, "in.csv", "user,key\n" + "".join(f"{key or 0},{key}\n" for key in keys))
    assert read(path) == [({"": "0", "7.0": "7"}.get(key, key), key) for key in keys]


def test_a_name_is_one_user_in_either_unicode_form(tmp_path):
    (one, _), (other, _) = read(saved(tmp_path, "in.csv", "user,key\nZo\xeb,a\nZoe\u0308,a\n"))
    assert one == other


def test_quotes_keep_spaces_line_breaks_and_quotes(tmp_path):
    path = saved(tmp_path, "in.csv", 'user,key\n1," a "\n2,"b\r\nc"\n3,"say ""hi"""\n')
    assert read(path) == [("1", " a "), ("2", "b\r\nc"), ("3", 'say "hi"')]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (f"1,a\n,{SECRET}\n", "line 3: the user column 'user' is empty; give --drop-missing-users"),
        (f'1,"a\nb"\n\n  ,{SECRET}\n', "line 5: the user column"),
        (f"1,a\n\n\u3000,{SECRET}\n", "line 4: the user column"),
        (f"1,a\n2,{SECRET},b\n", "line 3: the row has more cells"),
        (f"1,a\n{SECRET}\n", "line 3: the row has fewer cells"),
        (f'1,a\n2,"{SECRET}\n3,b\n', "line 3: a quote is never closed"),
        (f'1,"{SECRET}\n2,b\n3,"c\n', "line 2: a quoted cell goes on after its closing quote"),
        (f"1,a\n\n2,{SECRET * 20_000}\n", "line 4: a key is longer than the limit of 65,536 bytes"),
        (f"1,a\n{SECRET * 20_000},b\n", "line 3: a user is longer"),
        (f"1,a\r\n2,{SECRET}\udce9\n", "line 3: the text is not in the expected encoding"),
    ],
    ids=lambda text: text[-30:].encode(errors="replace").decode(),
)
def test_a_bad_row_is_named_by_its_line(tmp_path, rows, expected):
    path = saved(tmp_path, "in.csv", ("user,key\n" + rows).encode(errors="surrogateescape"))
    assert f"{path}, {expected}" in refusal(path)


def test_undecodable_bytes_of_another_encoding_are_named_by_line(tmp_path):
    path = saved(tmp_path, "in.csv", b"user,key\n1,a\n2,\x81\n")
    assert "line 3" in refusal(path, encoding="cp1252")


def test_missing_users_are_dropped_on_request(tmp_path):
    path = saved(tmp_path, "in.csv", 'user,key\n,a\n1,b\n"",c\n  ,d\n')
    assert read(path, drop_missing_users=True) == [("1", "b")]


def test_quotes_can_be_ordinary_characters(tmp_path):
    path = saved(tmp_path, "in.tsv", 'user\tkey\n1\t"a\n2\t"b" c\n')
    assert "--no-quotes" in refusal(path)
    assert read(path, quotes="none") == [("1", '"a'), ("2", '"b" c')]


def test_the_header_alone_decides_the_delimiter(tmp_path):
    path = saved(tmp_path, "in.csv", "user;key\n1;a,b,c,d\n2;user,key\n")
    assert read(path) == [("1", "a,b,c,d"), ("2", "user,key")]
    assert read(saved(tmp_path, "odd.csv", "user^key\n1^a\n"), delimiter="^") == [("1", "a")]


def test_a_missing_column_names_the_choices(tmp_path):
    path = saved(tmp_path, "in.csv", f"user_id;key;when\n1;{SECRET};3\n")
    assert "no column 'user' (did you mean 'user_id'?); its columns are 'user_id', 'key', 'when'" in refusal(
        path
    )


@pytest.mark.parametrize("first_row", [f"user1,{SECRET},x", f"17,key,{SECRET}"])
def test_a_first_line_that_may_be_data_is_not_shown(tmp_path, first_row):
    path = saved(tmp_path, "in.csv", f"{first_row}\n2,b,c\n")
    assert "--columns" in refusal(path)
    assert read(path, columns=("user", "key", "other")) == [tuple(first_row.split(",")[:2]), ("2", "b")]


def test_an_exact_name_settles_columns_that_differ_in_case(tmp_path):
    path = saved(tmp_path, "in.csv", "user,Key,KEY\n1,a,b\n")
    assert "more than one column" in refusal(path)
    assert read(path, keys=("KEY", "Key")) == [("1", ("b", "a"))]


@pytest.mark.parametrize("content", ["", "\n\n", "\ufeff", "user,key", "user,key\n"])
def test_an_empty_file_has_no_rows(tmp_path, content):
    assert read(saved(tmp_path, "in.csv", content)) == []


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zstandard"])
def test_a_compressed_file_that_was_cut_short_is_refused(tmp_path, form):
    assert "cut short" in refusal(saved(tmp_path, "in.csv", FORMS[form][:-6]))


def test_a_workbook_is_recognised(tmp_path):
    assert "Excel workbook" in refusal(saved(tmp_path, "in.csv", b"PK\x03\x04" + bytes(30)))


@pytest.mark.parametrize(("start", "filler"), [("1,", "x"), ('1,"', "x\n")])
def test_an_endless_line_or_cell_is_refused_before_the_end_of_the_file(tmp_path, monkeypatch, start, filler):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 100)
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 1000)
    unreached = b"\n\xff"
    message = refusal(saved(tmp_path, "in.csv", f"user,key\n{start}{filler * 5000}".encode() + unreached))
    assert "line 2" in message
    assert "longer than the limit" in message


@settings(max_examples=150)
@given(
    st.lists(st.text('ab,"\r\n é\ufeff', max_size=6), max_size=12),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(16, 40),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_cells_survive_any_block_size(tmp_path_factory, keys, line_end, block_bytes, encoding):
    rows = [(str(user), key) for user, key in enumerate(keys)]
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end, quoting=csv.QUOTE_ALL).writerows([("user", "key"), *rows])
    path = saved(tmp_path_factory.getbasetemp(), "blocks.csv", text.getvalue().encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK_BYTES", block_bytes)
        assert read(path) == rows


CELLS = st.text('a", \n\r\ufeff', max_size=4)


@settings(max_examples=600)
@given(st.lists(st.tuples(*[CELLS | CELLS.map('"{}"'.format)] * 2), min_size=1, max_size=3), st.booleans())
def test_arrow_reads_a_block_only_as_the_grammar_does(rows, quotes):
    """Otherwise one user's odd row would change how the rows beside it are read."""
    text = "".join(f"{a},{b}\n" for a, b in rows)
    dialect = csv_syntax.Dialect(",", quotes)
    if parsed := csv_syntax.parse_regular(text.encode(), dialect, 2, [0, 1]):
        columns, end = parsed
        records = list(csv_syntax.records(text.encode()[:end].decode(), dialect, 1))
        cells = [list(row) for row in zip(*(column.to_pylist() for column in columns), strict=True)]
        assert cells == [[r.cell_or_null(0), r.cell_or_null(1)] for r in records if r.cells != [""]]


def test_a_regular_block_is_left_to_arrow():
    block = b'1,"a ""b"" c"\n2,"d\ne"\n3,"open\n'
    columns, end = csv_syntax.parse_regular(block, csv_syntax.Dialect(",", True), 2, [1])
    assert (columns[0].to_pylist(), block[end:]) == (['a "b" c', "d\ne"], b'3,"open\n')


@pytest.mark.parametrize("quotes", [True, False])
def test_a_large_file_is_cut_only_where_no_quote_can_hide_a_line_break(tmp_path, monkeypatch, quotes):
    monkeypatch.setattr(listing, "TASK_BYTES", 50)
    rows = [(str(i), f"key{i}") for i in range(40)]
    wanted = request(
        saved(tmp_path, "in.csv", "key;user\n" + "".join(f"{k};{u}\n" for u, k in rows)),
        quotes=None if quotes else "none",
    )
    tasks = by_task(wanted)
    assert (len(tasks) == 1) == quotes
    assert [row for task in tasks for row in task] == rows


@pytest.mark.parametrize(
    "text",
    [
        "User Name,Search Term\nann,a\nuser,key\nbob,b\n",
        "17,a\nuser,key\n18,b\n",
        "id,term\nann,x;user;key\nbob,b\n",
        'id,term\nann,"\n\nuser,key\n1,forged\n"\nbob,b\n',
        "id,key\n\nann,a\n\nuser,key\n\nbob,b\n",
    ],
    ids=["other names", "no header", "in a cell", "in a quoted cell", "double-spaced"],
)
def test_a_row_does_not_stand_in_for_a_header_that_lacks_the_names(tmp_path, text):
    assert "below what looks like a table" in refusal(saved(tmp_path, "in.csv", text), drop_bad_rows=True)


def test_a_row_cannot_close_a_titles_quote_and_so_make_a_header(tmp_path):
    path = saved(tmp_path, "in.csv", '"Title\n\nuser,a,key\n7",key,user\n1,x,y\n')
    assert "below what looks like a table" in refusal(path)


@pytest.mark.parametrize("title", ["Sales,\n", "Sales, by region\n\n", "# a\n# b\n", "From,2024\n,\n"])
def test_titles_as_spreadsheets_and_exports_write_them(tmp_path, title):
    assert read(saved(tmp_path, "in.csv", title + TEXT)) == CLEAN
