"""Settling a table's columns and their types once, from the options and the files' schemas and headers.

No row has a say. Each file is then cast to the result, so that a key is the same key in all of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import pyarrow as pa

from beam_partition.errors import InputError, warn
from beam_partition.inputs import fields, reshaping
from beam_partition.inputs.files import formats, storage
from beam_partition.inputs.files.formats.base import ZONE_NOT_STORED, Columns, Reader, naming_the_place
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.files.user_columns import UserPart, with_commas_settled
from beam_partition.inputs.names import widening
from beam_partition.inputs.names.widening import KeyPart
from beam_partition.inputs.reshaping import Rows
from beam_partition.plurals import several

_REQUESTS_AT_ONCE = 32  # For the schemas of files in a bucket. A round figure.

Described = list[tuple[Reader, Columns]]
Found = list[tuple[str, pa.Field]]  # One column, as (a file's label, its field) for each file that has it.


@dataclass(frozen=True)
class TableSchema:
    """How to read all the input files. `settle` makes one."""

    request: ReadRequest
    users: tuple[UserPart, ...]
    keys: tuple[KeyPart, ...]  # A struct has one for each of its fields.

    @property
    def output_keys(self) -> tuple[KeyPart, ...]:
        """The columns that hold a key in an output. With several sets, the last is the grouping."""
        sets = self.request.key_sets
        return (*self.keys, KeyPart(sets.grouping_column, pa.int64(), is_text=False)) if sets else self.keys

    @property
    def key_schema(self) -> pa.Schema:
        """The names and types of `output_keys`."""
        return pa.schema(part.field for part in self.output_keys)

    def with_users_checked(self, rows: Rows, is_typed: bool) -> Rows:
        """One file's rows, with a fault for each user who might not meet themselves in another file."""
        checked = [
            part.checked(values, is_typed) for part, values in zip(self.users, rows.users, strict=True)
        ]
        return replace(rows, users=checked)

    def with_keys_cast(self, rows: Rows, is_typed: bool) -> Rows:
        """One file's rows, with an encoded column for each of `keys`. One that the file lacks is null."""
        own = dict(reshaping.leaves_of(rows, self.request.key_names))
        nulls = pa.nulls(len(rows.keys[0]))
        found = (own.get(fields.find(part.name, own) or "", nulls) for part in self.keys)
        return replace(rows, keys=[p.names_of(v, is_typed) for p, v in zip(self.keys, found, strict=True)])


def settle(files: Sequence[Piece], request: ReadRequest) -> TableSchema:
    """The schema of the table that these files make up. Raises InputError if they do not make up one."""
    # All the files of a Delta table have the schema of its log.
    files = list({file.delta.root if file.delta else file: file for file in files}.values())
    request = with_commas_settled(request, (formats.reader_for(file, request) for file in files))
    readers = [formats.reader_for(file, request) for file in files]
    if all(file.format == "empty" for file in files):
        raise InputError(f"{files[0].label} is empty: it has 0 bytes")
    with ThreadPoolExecutor(1 if storage.is_local(files[0].path) else _REQUESTS_AT_ONCE) as pool:
        found = zip(readers, pool.map(_columns_of, readers), strict=True)
        described = [(reader, columns) for reader, columns in found if columns]
    text_file = next((reader for reader in readers if not reader.is_typed), None)
    json_file = next((reader for reader in readers if reader.piece.format == "jsonl"), None)
    if json_file:  # Any record may have any field.
        described.append((json_file, json_file.text_columns({})))
    try:
        return _schema_of(described, request, text_file)
    except InputError:
        # The writer of a file with no rows may have had nothing to take its columns or their types from.
        filled = [(reader, columns) for reader, columns in described if reader.row_count() != 0]
        if not 0 < len(filled) < len(described):
            raise
        return _schema_of(filled, request, text_file)


def _columns_of(reader: Reader) -> Columns | None:
    with naming_the_place(reader):
        return reader.columns()


def _schema_of(described: Described, request: ReadRequest, text_file: Reader | None) -> TableSchema:
    _check_lacking(described, request)
    users = [
        UserPart.of(name, [(r.piece.label, c.users[i]) for r, c in described if c.users[i] is not None])
        for i, name in enumerate(request.user_names)
    ]
    all_text = text_file is not None or request.keys_as_text or request.text is not None
    keys = [
        _key_part(name, found, all_text)
        for i, column in enumerate(request.key_names)
        for name, found in _parts_of(column, [(r.piece.label, c.keys[i] or []) for r, c in described])
    ]
    if text_file and tuple(part.name for part in keys) != request.key_names:
        raise InputError(
            f"the key is a struct, which {text_file.piece.label} cannot hold; name its fields with --key"
        )
    if request.key_sets and (struct := next((p.name for p in keys if p.name not in request.keys), None)):
        raise InputError(f"a set of keys cannot hold a whole struct; name its fields, such as {struct!r}")
    return TableSchema(request, tuple(users), tuple(keys))


def _check_lacking(described: Described, request: ReadRequest) -> None:
    """Refuses a column that no file has, and a file that has none of the columns. Warns of any other gap."""
    for name in dict.fromkeys(request.names):
        lacking = [(reader, columns) for reader, columns in described if name in columns.lacking]
        for reader, columns in lacking:
            is_foreign = all(n in columns.lacking or reader.constant(n) is not None for n in request.names)
            if is_foreign or len(lacking) == len(described):
                raise InputError(f"{reader.piece.label} {columns.lacking[name]}")
        if lacking:
            others = f", like {several(len(lacking) - 1, 'other file')}" if len(lacking) > 1 else ""
            warn(f"{lacking[0][0].piece.label} has no column {name!r}{others}, so it is read as null there")


def _parts_of(column: str, by_file: list[tuple[str, list[pa.Field]]]) -> Iterator[tuple[str, Found]]:
    """Yields (name, where it is found) for a key column, or for each field that it has in any file."""
    parts: dict[str, Found] = {}
    for label, own in by_file:
        earlier = list(parts)
        for field in own:
            parts.setdefault(fields.find(field.name, earlier) or field.name, []).append((label, field))
    for name, found in parts.items():
        within = next((others for other, others in parts.items() if other.startswith(f"{name}.")), None)
        if within is None:
            yield name, found
        elif label := next((label for label, field in found if not pa.types.is_null(field.type)), ""):
            raise InputError(f"{name!r} is a struct in {within[0][0]}, and a single value in {label}")
    if not parts:
        yield column, []


def _key_part(name: str, found: Found, all_text: bool) -> KeyPart:
    """The type in which the files' columns meet. If one of them is text, the keys become text."""
    is_text = all_text or any(field.type == pa.string() for _, field in found)
    typed = [(label, field) for label, field in found if field.type not in (pa.string(), pa.null())]
    has_zone = any(widening.has_zone(field.type) for _, field in typed)
    labels: dict[pa.DataType, str] = {}
    for label, field in typed:
        if not (has_zone and ZONE_NOT_STORED in (field.metadata or {})):
            labels.setdefault(field.type, label)
    if not labels:
        return KeyPart(name, pa.string(), is_text=True)
    if (kind := widening.widened(labels)) is not None:
        return KeyPart(name, kind, is_text)
    held = ", and ".join(f"{kind} in {label}" for kind, label in labels.items())
    if not is_text:
        raise InputError(
            f"the column {name!r} holds {held}; no type holds them all, so store it alike in each"
        )
    warn(f"the column {name!r} holds {held}; each has its own text, so one key may be read as two")
    return KeyPart(name, pa.string(), is_text=True)
