"""The reader for JSON Lines. JSON has no schema, so every value becomes text, without regard to any other.

Python's parser defines how a line is read. Arrow's faster one gets only the blocks where it must agree.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats import lines
from beam_partition.inputs.files.formats.base import RowError
from beam_partition.inputs.files.formats.lines import Block, TextReader
from beam_partition.inputs.names.key_types import as_text
from beam_partition.inputs.names.values import ABSENT, EXACT_FLOAT_LIMIT, Unreadable
from beam_partition.inputs.reshaping import Rows

# Levels of nesting in a line. Python's parser fails at a depth that varies and Arrow's never does, so both
# are held to this round figure.
_MAX_DEPTH = 200
_NOT_JSON = "not valid JSON Lines, which has one whole JSON object a line"
_ARRAY_ADVICE = "; turn an array into lines with: jq -c '.[]'"
_NAME_WITH_A_COMMA = re.compile(rb'(,|\\u002[cC])([^"\\\n,]|\\.)*"\s*:')
_STRING = re.compile(rb'"[^"]*"')
# Numbers that Arrow's parser accepts and Python's refuses.
_ONLY_FOR_ARROW = re.compile(rb"[:,\[]\s*(-NaN|-?Inf(?!inity))")


class _Integer(str):
    """A JSON number with no point or exponent, as it was written."""


class _Fraction(str):
    """Any other JSON number, as it was written."""


_decode = json.JSONDecoder(parse_int=_Integer, parse_float=_Fraction, parse_constant=_Fraction).decode
_ARROW_TYPES = {str: pa.string(), _Integer: pa.int64(), bool: pa.bool_(), list: pa.list_(pa.string())}


class JsonLinesFile(TextReader):
    suffixes = (".jsonl", ".ndjson", ".json")

    def has(self, name: str) -> None:
        return None

    def columns(self) -> None:
        return None

    def records(self) -> Iterator[dict[str, Any] | Unreadable]:
        """The object on each line of the piece, with its numbers as text."""
        return (record for block in self.blocks(self.piece) for _, record in _records(block))

    def read(self) -> Iterator[Rows]:
        for block in self.blocks(self.piece):
            yield self._by_arrow(block) or self._by_python(block)

    def value(self, record: dict[str, Any], name: str) -> Any:
        """A record's field, else the value that a folder's name gives it, else ABSENT."""
        value = fields.look_up(record, name)
        constant = self.constant(name) if value is ABSENT else None
        return value if constant is None else constant.as_py()

    def values(self, record: dict[str, Any]) -> list[Any]:
        """A record's value for each of the request's names."""
        request = self.request
        users = [_as_user(self.value(record, name), name) for name in request.user_names]
        # With no header to say whether `--user a,b` names one field or two, each record says so for itself.
        # The text of one is split at its commas, so that {"a,b": "1,2"} and {"a": 1, "b": 2} are one person.
        for typed in request.user_as_typed:
            whole = fields.look_up({name: value for name, value in record.items() if "," in name}, typed)
            if whole is not ABSENT and len(names := typed.split(",")) > 1:
                user = _as_user(whole, typed)
                text = None if user is None or isinstance(user, Unreadable) else as_text(user)
                parts = [user] * len(names) if text is None else text.split(",", len(names) - 1)
                by_name = dict(itertools.zip_longest(map(str.strip, names), parts, fillvalue=""))
                users = [by_name.get(name, old) for name, old in zip(request.user_names, users, strict=True)]
        return [*users, *(_as_text(self.value(record, name), name) for name in request.key_names)]

    def _by_arrow(self, block: Block) -> Rows | None:
        """The block's rows, or None unless every line has each field, with the same type as in the first."""
        data, names, users = block.data, self.request.names, len(self.request.user_names)
        ends = None if block.is_fragment else _ends_of_plain_lines(data)
        if ends is None or any(_may_be_spelled_whole(name, data) for name in names):
            return None
        if self.request.user_as_typed and _NAME_WITH_A_COMMA.search(data):
            return None
        _, first = next(_records(Block(block.line, data[: ends[0]])))
        types = [_ARROW_TYPES.get(type(fields.look_up(first, name))) for name in names]
        lists = [kind is not None and pa.types.is_list(kind) for kind in types]
        if isinstance(first, Unreadable) or any(kind is None for kind in types):
            return None
        if any(lists[:users]) or sum(lists) > 1:
            return None
        schema = _struct([(name.split("."), kind) for name, kind in zip(names, types, strict=True)])
        paths = [fields.path_in(pa.field("", schema), name) for name in names]
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(pa.schema(schema), unexpected_field_behavior="ignore"),
            )
        except pa.ArrowInvalid:
            return None
        rows = table.combine_chunks().to_batches()[0].to_struct_array()
        columns = [fields.values_at(rows, path) for path in paths if path]
        if len(rows) != len(ends) or [c.type for c in columns] != types or any(c.null_count for c in columns):
            return None
        if any(pa.types.is_boolean(column.type) for column in columns[:users]):
            return None
        return self.rows(columns, block.line.__add__)

    def _by_python(self, block: Block) -> Rows:
        width, numbers = len(self.request.names), []
        cells: list[Any] = []
        for number, record in _records(block):
            numbers.append(number)
            cells += [record] * width if isinstance(record, Unreadable) else self.values(record)
        return self.rows([cells[i::width] for i in range(width)], numbers.__getitem__)


def _records(block: Block) -> Iterator[tuple[int, dict[str, Any] | Unreadable]]:
    """Yields (line number, object) for each line that is not blank."""
    if block.is_fragment:
        _refuse_several_records(block.data, block.line)
        yield block.line, lines.LONG_LINE
        return
    for number, text in enumerate(block.data.splitlines(), block.line):
        if not text.strip():
            continue
        try:
            record = None if _is_too_deep(text) else _decode(text.decode())
        except UnicodeDecodeError:
            record = lines.WRONG_ENCODING
        except ValueError:
            record = None
        if not isinstance(record, dict | Unreadable):
            _refuse_several_records(text, number)
            record = Unreadable(_NOT_JSON + (_ARRAY_ADVICE if text.lstrip().startswith(b"[") else ""))
        yield number, record


def _refuse_several_records(line: bytes, number: int) -> None:
    """Stops at a line that may hold the records of many people, which must not be dropped as one bad row."""
    text = line.decode(errors="replace").strip()
    if re.match(r"\[\s*\{", text):
        raise RowError(number, _NOT_JSON + _ARRAY_ADVICE)
    with contextlib.suppress(ValueError, RecursionError):
        record, end = json.JSONDecoder().raw_decode(text)
        if isinstance(record, dict) and text[end:].lstrip()[:1] in ("{", ","):
            advice = _ARRAY_ADVICE if text[end:].lstrip()[0] == "," else "; put each on its own with: jq -c ."
            raise RowError(number, _NOT_JSON + advice)


def _is_too_deep(line: bytes) -> bool:
    if len(line) <= _MAX_DEPTH or line.count(b"[") + line.count(b"{") <= _MAX_DEPTH:
        return False
    data = np.frombuffer(_STRING.sub(b"", re.sub(rb"\\.", b"", line)), np.uint8)
    steps = np.isin(data, list(b"[{")).astype(np.int64) - np.isin(data, list(b"]}"))
    return bool(np.cumsum(steps).max(initial=0) > _MAX_DEPTH)


def _ends_of_plain_lines(block: bytes) -> np.ndarray | None:
    """The offset of each line's end, or None if the block is not safe for Arrow.

    Every line must look like one object. Arrow accepts some lines that Python refuses, and `null` crashes it.
    """
    block = block.rstrip() + b"\n"
    data = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    if (data[starts] != ord("{")).any() or lines.count_lines(block) != len(ends):
        return None
    lasts = data[ends - 1 - (data[ends - 1] == ord("\r"))]
    if (lasts != ord("}")).any() or not lines.is_utf8(block):
        return None
    if (b"Inf" in block or b"-NaN" in block) and _ONLY_FOR_ARROW.search(block):
        return None
    # "[" and "{" differ in one bit.
    openings = np.diff(np.searchsorted(np.flatnonzero(data | 0x20 == ord("{")), ends), prepend=0)
    deep = (_is_too_deep(block[starts[i] : ends[i]]) for i in np.flatnonzero(openings > _MAX_DEPTH))
    return None if any(deep) else ends


def _may_be_spelled_whole(name: str, block: bytes) -> bool:
    """Whether a field may be called "geo.country". It would outrank the one in "geo", which Arrow reads."""
    steps = name.split(".")
    joined = (f"{outer}.{inner}".encode() for outer, inner in zip(steps, steps[1:], strict=False))
    escapes = rb"\\u00[2-7]" if re.fullmatch(r"[\w .-]*", name, re.ASCII) else rb"\\"
    return len(steps) > 1 and (any(text in block for text in joined) or bool(re.search(escapes, block)))


def _struct(columns: list[tuple[list[str], pa.DataType]]) -> pa.StructType:
    """The nested type that has these (path, type) columns."""
    children = {}
    for (name, *rest), kind in columns:
        inner = [(path[1:], other) for path, other in columns if path[0] == name and path[1:]]
        children[name] = _struct(inner) if rest else kind
    return pa.struct(children)


def _as_user(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return Unreadable(f"the user field {name!r} holds a list")
    # A number such as 1.23457E+11 stays text, so that users.py can see whether its writer rounded it.
    if isinstance(value, _Fraction) and (
        not re.match(r"-?[1-9](\.\d+)?[eE]\+", value) or abs(float(value)) >= EXACT_FLOAT_LIMIT
    ):
        return float(value)
    return _as_text(value, name)


def _as_text(value: Any, name: str) -> Any:
    if isinstance(value, str):
        if not value.isascii() and re.search("[\ud800-\udfff]", value):
            return Unreadable(f"the field {name!r} holds half of a surrogate pair")
        return "0" if value == "-0" and isinstance(value, _Integer) else str.__str__(value)
    if isinstance(value, list):
        return [_as_text(item, name) for item in value]
    if isinstance(value, dict):
        return Unreadable(f"the field {name!r} holds an object; name a field inside it, as {name}.FIELD")
    return str(value).lower() if isinstance(value, bool) else value
