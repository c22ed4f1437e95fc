"""The output formats. Each writes a table of released keys, and its bytes depend on that table alone."""

from __future__ import annotations

import contextlib
import csv
import datetime
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_partition.inputs.files import storage
from beam_partition.inputs.names import arrow_types

SUFFIXES = (".txt", ".csv", ".jsonl", ".parquet")

# Both are round figures that bound memory.
_ROWS_AT_ONCE = 1 << 16  # Turned into Python values at a time.
_HEAD_BYTES = 1 << 20  # Read from an existing file to find its columns.

# The escapes of .txt files.
_NEEDS_ESCAPE = re.compile("[\\\\\x00-\x1f\x7f-\x9f\u2028\u2029]|\\A\ufeff")
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_UNESCAPES = {escape: character for character, escape in _ESCAPES.items()}
_ESCAPE = re.compile(r"\\(?:u(?![dD][89a-fA-F])([0-9a-fA-F]{4})|.?)")

# Keys come from users, so CSV cells are guarded against being run as a spreadsheet's formulas. A formula may
# also start after a semicolon, a tab or a line break, for a spreadsheet that splits there and ignores quotes.
# A text's own apostrophes at those places get one more, so that `unguarded` can tell them from guards.
_SIGN = r"[=+\-@＝＋－＠]"
_FORMULA_START = re.compile(rf"""\A(?=[\s"]*{_SIGN}|[\t\r\n'])|([;\t\r\n])(?=[\s"']*{_SIGN})""")
_GUARD = re.compile(rf"""\A'|([;\t\r\n])'(?=[\s"']*{_SIGN})""")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\A\s|\s\Z|\A\Z|\A\ufeff')


def write_table(table: pa.Table, file: BinaryIO, suffix: str, raw_csv: bool) -> None:
    """Writes the format of `suffix`. With `raw_csv`, CSV cells are not guarded against formulas."""
    if suffix == ".parquet":
        pq.write_table(table, file)
        return
    if suffix == ".txt":
        lines: Iterable[str] = ("\t".join(map(escaped, row)) for row in _rows(table))
    elif suffix == ".jsonl":
        lines = (_json_line(table.column_names, row) for row in _rows(table))
    else:
        lines = _csv_lines(table, raw_csv)
    for line in lines:
        file.write(line.encode() + b"\n")


def columns_of(path: str) -> list[str]:
    """The columns of a file that is named like an output, or none if it holds no table with rows."""
    suffix = path.lower().rpartition(".")[2]
    with storage.open_bytes(path) as file:
        try:
            if suffix == "parquet":
                return list(pq.read_schema(file).names)
            line, _, rest = file.read(_HEAD_BYTES).decode("utf-8-sig", errors="replace").partition("\n")
            if suffix == "jsonl":
                return list(dict(json.loads(line)))
            if suffix == "txt":
                return line.split("\t")
            return next(csv.reader([line])) if rest.strip() else []
        except (TypeError, ValueError, csv.Error):
            return []


def escaped(value: Any) -> str:
    """A value as part of one line of plain text, with no character that ends a line or drives a terminal."""
    if value is None:
        return "\\N"
    return _NEEDS_ESCAPE.sub(lambda match: _ESCAPES.get(match[0], f"\\u{ord(match[0]):04x}"), _text(value))


def unescaped(text: str) -> str | None:
    """The inverse of `escaped` for a text. It raises KeyError for a backslash that begins no escape."""
    if text == "\\N":
        return None
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)) if match[1] else _UNESCAPES[match[0]], text)


def unguarded(cell: str) -> str:
    """A CSV cell without the apostrophes that guard it. One that no guard could have made is left alone."""
    text = _GUARD.sub(r"\1", cell)
    return text if _guarded(text) == cell else cell


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    for batch in table.to_batches(_ROWS_AT_ONCE):
        yield from zip(*map(_python_values, batch.columns), strict=True)


def _python_values(column: pa.Array) -> list[Any]:
    """A column's values, with times in the column's zone where possible, and float32 at its shortest."""
    if not pa.types.is_float32(column.type):
        with contextlib.suppress(OverflowError):  # The year 9999 in UTC can be 10000 in the column's zone.
            values: list[Any] = column.to_pylist()
            return values
    return arrow_types.python_values(column, "key")


def _text(value: Any) -> str:
    if type(value) is str:
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, datetime.date):
        return value.isoformat()
    return format(value, "f") if isinstance(value, Decimal) else str(value)


def _json_line(names: list[str], row: tuple[Any, ...]) -> str:
    cells = (_text(cell) if isinstance(cell, float) and not math.isfinite(cell) else cell for cell in row)
    line = json.dumps(dict(zip(names, cells, strict=True)), ensure_ascii=False, default=_text)
    # JSON allows these in a string, but some readers end a line there.
    return re.sub("[\x85\u2028\u2029]", lambda match: f"\\u{ord(match[0]):04x}", line)


def _csv_lines(table: pa.Table, raw_csv: bool) -> Iterator[str]:
    protect: Callable[[str], str] = str if raw_csv else _guarded
    yield ",".join(_csv_cell(protect(name)) for name in table.column_names)
    # Null is nothing and the empty text is "". Many readers skip an empty line, though, so by default a
    # null that is alone on its line is "" too, unless there is an empty key to tell it from.
    first = table.column(0)
    null_is_empty_line = raw_csv or (first.type == pa.string() and pc.index(first, "").as_py() >= 0)
    for row in _rows(table):
        # A float such as -inf is not text, and needs no guard.
        cells = (
            str(c) if isinstance(c, float) else "" if c is None else _csv_cell(protect(_text(c))) for c in row
        )
        yield ",".join(cells) or ("" if null_is_empty_line else '""')


def _guarded(text: str) -> str:
    """The text with an apostrophe wherever a formula could start, so that a spreadsheet shows it as text."""
    return text if _PLAIN_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)


def _csv_cell(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
