"""What a file's first bytes say of its format, and ways to convert the formats that are not read."""

from __future__ import annotations

import re

HEAD_BYTES = 32  # Enough for every signature here and in compression.py.

_SUPPORTED = {
    rb"PAR[1E]\x15": "parquet",
    rb"Obj\x01": "avro",
    rb"ORC[\x00-\x08\x0a\x0b\x0c\x0e-\x1f\x80-\xff]": "orc",
    rb"ARROW1\0\0|FEA1\0|\xff{4}..\0\0": "arrow",
}
_EXCEL = (
    "save the sheet as CSV, or convert it with: "
    "pandas.read_excel(FILE, dtype=str).to_csv('data.csv', index=False)"
)
_DUCKDB = "is a DuckDB database; convert it with: duckdb FILE \"COPY my_table TO 'data.parquet'\""
_SNAPPY = "is compressed with Snappy, which is not read; decompress it first"
_UNSUPPORTED = {
    rb"PK\x03\x04": f"is a zip archive or an Excel workbook; unpack it, or {_EXCEL}",
    rb"\xd0\xcf\x11\xe0": f"is an Excel workbook; {_EXCEL}",
    rb"SQLite format 3\0": (
        "is a SQLite database; convert it with: sqlite3 -csv -header FILE 'SELECT * FROM my_table' > data.csv"
    ),
    rb".{8}DUCK..\0\0": _DUCKDB,
    rb"\xff\x06\0\0sNaPpY": _SNAPPY,
}
_UNSUPPORTED_SUFFIXES = {
    ".snappy": _SNAPPY,
    ".br": "is compressed with Brotli, which is not read; decompress it first",
    ".pkl": "is a pickle, which can run code and is not read; convert it to Parquet",
}


def format_of(head: bytes) -> str | None:
    """The typed format that a file with these first bytes is in, or None."""
    return next((name for magic, name in _SUPPORTED.items() if re.match(magic, head, re.DOTALL)), None)


def advice_if_unsupported(head: bytes, suffix: str = "") -> str | None:
    """What to do with a file in a known format that is not read. It follows the file's name in a message."""
    by_content = (advice for magic, advice in _UNSUPPORTED.items() if re.match(magic, head, re.DOTALL))
    return next(by_content, _UNSUPPORTED_SUFFIXES.get(suffix))


def advice_if_not(expected: str, head: bytes) -> str | None:
    """Like `advice_if_unsupported`, but also for a supported format other than the `expected` one."""
    if (name := format_of(head)) not in (None, expected):
        return f"is in the format {name}, not {expected}; give --format {name}"
    return advice_if_unsupported(head)
