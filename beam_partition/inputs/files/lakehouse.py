"""Recognising Delta, Iceberg and similar tables, whose data files also hold rows that were deleted.

Reading one as plain files would publish what was deleted, so every folder above an input is checked. A Delta
table is read at its current snapshot, and the others are refused.
"""

from __future__ import annotations

import glob
import os
import re
from functools import cache
from typing import NamedTuple

from beam_partition.errors import InputError
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats import delta
from beam_partition.inputs.files.request import Piece, ReadRequest


class _TableKind(NamedTuple):
    marker_folder: str  # In the table's root.
    marker_files: str  # A pattern for a file in that folder.
    how_to_convert: str = ""


_DELTA = "a Delta table"
_SPARK = "spark.read.format('{}').load(FOLDER).write.parquet('data')"
_KINDS = {
    _DELTA: _TableKind(delta.LOG, "**"),
    "an Iceberg table": _TableKind(
        "metadata",
        "*.metadata.json*",
        "PyIceberg's table.scan().to_arrow(), or " + _SPARK.format("iceberg"),
    ),
    "a Hudi table": _TableKind(".hoodie", "**", _SPARK.format("hudi")),
    "a Paimon table": _TableKind("snapshot", "snapshot-[0-9]*", _SPARK.format("paimon")),
}
_HIVE_DELETIONS = re.compile(r"/(delete_delta|delta)_\d+_\d+(_\d+)?/bucket_\d+")


class TableFinder:
    """Finds the tables that input files belong to. It looks at each folder and reads each log only once."""

    def __init__(self, request: ReadRequest) -> None:
        self._snapshot = cache(lambda root: delta.snapshot(root, request))
        self._root_above = cache(self._find_root)

    def sort_out(self, name: str, sizes: dict[str, int]) -> tuple[dict[str, int], list[Piece]]:
        """Splits the files of the input `name`, given as their size by path.

        Returns the sizes of those that lie in no table, and the pieces that are current in Delta tables.
        """
        loose: dict[str, int] = {}
        by_root: dict[str, set[object]] = {}
        if not glob.has_magic(name) or os.path.exists(name):
            folder = _resolved(name.rstrip("/") or name)
            if name not in sizes and self._root_above(folder) == folder:
                return {}, self._snapshot(folder)
        for path, size in sizes.items():
            if _HIVE_DELETIONS.search(path):
                raise InputError(f"{name} is a transactional Hive table; convert its current rows to Parquet")
            if root := self._root_above(storage.parent(_resolved(path))):
                by_root.setdefault(root, set()).add(storage.identity(path))
            else:
                loose[path] = size
        return loose, [piece for root, named in by_root.items() for piece in self._current(root, named)]

    def _current(self, root: str, named: set[object]) -> list[Piece]:
        """The current pieces of a Delta table, among the files whose `storage.identity` is in `named`."""
        pieces = self._snapshot(root)
        if pieces[0].format == "delta":
            data = (
                path for path in storage.sizes(root + "/", "**/*.parquet") if "/_" not in path[len(root) :]
            )
            if not named.issuperset(map(storage.identity, data)):
                raise InputError(f"{root} is a Delta table that can only be read whole; name its folder")
            return pieces
        return [piece for piece in pieces if storage.identity(piece.path) in named]

    def _find_root(self, folder: str) -> str | None:
        """The root of the Delta table that holds this folder, or None. Other kinds of table are refused."""
        above = storage.parent(folder)
        # Each look at a bucket is a request, and a table may have thousands of partitions.
        is_partition = not storage.is_local(folder) and "=" in folder.rpartition("/")[2]
        if is_partition and (root := self._root_above(above)):
            return root
        kind = _kind_of_table(folder)
        if kind == _DELTA:
            return folder
        if kind:
            raise InputError(
                f"{folder} is {kind}, whose files also hold deleted rows; "
                f"convert its current rows to Parquet with {_KINDS[kind].how_to_convert}"
            )
        return None if above == folder else self._root_above(above)


def is_in_a_table(path: str) -> bool:
    folder = storage.parent(path)
    return folder != path and bool(_kind_of_table(folder) or is_in_a_table(folder))


def _kind_of_table(folder: str) -> str | None:
    for name, kind in _KINDS.items():
        if storage.has_files(f"{folder}/{kind.marker_folder}", kind.marker_files):
            return name
    return None


def _resolved(path: str) -> str:
    return os.path.realpath(path) if storage.is_local(path) else path
