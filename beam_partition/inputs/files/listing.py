"""Finding the files that the command's inputs name, and dividing them into tasks of an even size."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from urllib.parse import unquote

import pyarrow as pa

from beam_partition.errors import InputError, warn
from beam_partition.inputs import fields
from beam_partition.inputs.files import commit_logs, formats, storage
from beam_partition.inputs.files.delta_log import LOG
from beam_partition.inputs.files.lakehouse import TableFinder
from beam_partition.inputs.files.request import STANDARD_INPUT, Piece, ReadRequest

# The bytes of files that one task reads: a round figure that trades parallelism against a task's overhead.
TASK_BYTES = 64 << 20
# A rough cost of opening a file, in bytes read. It limits a task to 256 small files.
_OPENING_BYTES = 256 << 10
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def list_files(request: ReadRequest) -> list[Piece]:
    """Each input file once, whole, in order of path."""
    finder = TableFinder()
    found: dict[object, Piece] = {}
    for name in request.inputs:
        matched, in_folders = _expand(name)
        is_pattern = glob.has_magic(name) and not os.path.exists(name)
        pattern = name if is_pattern else glob.escape(name)
        # A Delta table's log may list files that lie elsewhere, so the log itself shows where a table is.
        roots = {path.rpartition(f"/{LOG}/")[0]: 0 for path in in_folders if f"/{LOG}/" in path}
        sizes = _without_markers(matched | in_folders, pattern)
        loose, in_tables = finder.sort_out(name, sizes, set(_without_markers(roots, pattern)))
        top = storage.parent(re.split(r"[*?[]", name)[0]) if is_pattern else name.rstrip("/") or name
        loose = commit_logs.live_files(loose, None if name in sizes else top)
        if not (loose or in_tables):
            raise FileNotFoundError(f"no input file matches {name}")
        for piece in [*(_piece(path, size, request) for path, size in loose.items()), *in_tables]:
            # Links may lead to one file from several partitions, and it then has rows in each.
            folders = tuple(_folder_values(piece.path).items())
            found.setdefault(
                (storage.identity(piece.path), folders), replace(piece, label=_label(piece.path, request))
            )
    return sorted(found.values(), key=lambda piece: piece.path)


def divide(
    files: Iterable[Piece], request: ReadRequest, task_bytes: int | None = None
) -> Iterator[list[Piece]]:
    """Cut large files and gather small ones into tasks of about this size, and at most TASK_BYTES."""
    task_bytes = min(task_bytes or TASK_BYTES, TASK_BYTES)
    task: list[Piece] = []
    filled = 0
    for file in files:
        for piece in _cut(file, request, task_bytes):
            task.append(piece)
            filled += max(piece.size, _OPENING_BYTES)
            if filled >= task_bytes:
                yield task
                task, filled = [], 0
    if task:
        yield task


def _cut(file: Piece, request: ReadRequest, task_bytes: int) -> Iterator[Piece]:
    if not formats.reader_for(file, request).can_be_cut:
        yield file
        return
    for start in range(0, max(file.file_size, 1), task_bytes):
        stop = start + task_bytes
        yield replace(file, start=start, stop=stop if stop < file.file_size else None)


def _piece(path: str, size: int, request: ReadRequest) -> Piece:
    label = _label(path, request)
    # A folder's value is always text: a type guessed from all the folders could depend on one user.
    constants = tuple((name, pa.scalar(value, pa.string())) for name, value in _folder_values(path).items())
    named = request.format or formats.format_by_suffix(path)
    if not size and (named is None or formats.READERS[named].is_typed):
        if formats.format_by_suffix(path):
            warn(f"{label} has 0 bytes, so it is left out; check that its writer did not fail")
        named = "empty"
    return Piece(path, named or formats.format_by_content(path, label), size, label, constants)


def _folder_values(path: str) -> dict[str, str | None]:
    """The columns that Hive's folders, such as day=1, give a file."""
    folders = (part.partition("=") for part in _parts(path)[:-1])
    return {
        unquote(name): None if value == _HIVE_NULL else unquote(value, errors="backslashreplace")
        for name, equals, value in folders
        if equals and name
    }


def _label(path: str, request: ReadRequest) -> str:
    """A file's name for messages. A folder such as user=ann holds private data, so it is shown as user=*."""
    if path == request.saved_input:
        return STANDARD_INPUT
    *folders, file = _parts(path)
    read = set(map(fields.loose, request.possible_names))
    named = (part.partition("=") for part in folders)
    shown = (
        f"{name}=*" if equals and fields.loose(unquote(name)) in read else name + equals + value
        for name, equals, value in named
    )
    return "/".join([*shown, file])


def _expand(name: str) -> tuple[dict[str, int], dict[str, int]]:
    """The size by path of the files that a name or a pattern matches, or that are in folders it matches."""
    local = storage.is_local(name)
    if local and os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name):
        raise InputError(f"{name} is a pipe or a device; send it to standard input, and name that with -")
    if not glob.has_magic(name) or (local and os.path.exists(name)):
        # In a bucket, an empty object of this name may only mark the folder.
        is_root = not local and storage.parent(name) == name
        exact = {} if name.endswith("/") or is_root else storage.sizes(name)
        below = {} if any(exact.values()) else _below(name)
        return {} if below else exact, below
    found = storage.sizes("", name)
    if local:
        folders = glob.glob(os.path.join(name, ""), recursive=True)
        return found, {path: size for folder in folders for path, size in _below(folder).items()}
    below = storage.sizes("", name.rstrip("/") + "/**")
    marked = storage.folders_above(below)
    return {path: size for path, size in found.items() if size or path not in marked}, below


def _below(folder: str) -> dict[str, int]:
    return storage.sizes(folder.rstrip("/") + "/", "**")


def _without_markers(sizes: dict[str, int], pattern: str) -> dict[str, int]:
    """Leave out the likes of _SUCCESS, _temporary/ and .part.crc, unless the pattern asks for them."""
    asked = _hidden_parts(pattern)
    return {
        path: size
        for path, size in sizes.items()
        if all(any(fnmatch.fnmatchcase(part, other) for other in asked) for part in _hidden_parts(path))
    }


def _hidden_parts(path: str) -> list[str]:
    return [part for part in _parts(path) if part.startswith(".") or part.startswith("_") and "=" not in part]


def _parts(path: str) -> list[str]:
    return path.replace(os.sep, "/").split("/")
