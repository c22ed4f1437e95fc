"""Recognising Delta, Iceberg and similar tables, whose data files also hold rows that were deleted.

Reading one as plain files would publish what was deleted, so every folder above an input is checked. A Delta
table is read at its current snapshot, and the others are refused.
"""

from __future__ import annotations

import fnmatch
import glob
import os
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from beam_partition.errors import InputError
from beam_partition.inputs.files import delta_log, storage
from beam_partition.inputs.files.request import Piece


class _TableKind(NamedTuple):
    marker_folder: str  # In the table's root.
    marker_files: str  # A pattern for a file in that folder.
    how_to_convert: str = ""


_DELTA = "a Delta table"
_SPARK = "spark.read.format('{}').load(FOLDER).write.parquet('data')"
_KINDS = {
    _DELTA: _TableKind(delta_log.LOG, "**"),
    "an Iceberg table": _TableKind(
        "metadata",
        "*.metadata.json*",
        "PyIceberg's table.scan().to_arrow(), or " + _SPARK.format("iceberg"),
    ),
    "a Hudi table": _TableKind(".hoodie", "**", _SPARK.format("hudi")),
    "a Paimon table": _TableKind("snapshot", "snapshot-[0-9]*", _SPARK.format("paimon")),
}


class TableFinder:
    """Finds the tables that input files belong to. It looks at each folder and reads each log only once."""

    def __init__(self) -> None:
        self._snapshot = cache(delta_log.snapshot)
        self._root_above = cache(self._find_root)

    def sort_out(
        self, name: str, sizes: dict[str, int], whole: set[str]
    ) -> tuple[dict[str, int], list[Piece]]:
        """Splits the files of the input `name`, given as their size by path.

        `whole` has the roots of the Delta tables that lie wholly within the input. Returns the sizes of the
        files that lie in no table, and the pieces that are current in Delta tables.
        """
        whole = set(map(storage.resolved, whole))
        loose: dict[str, int] = {}
        in_part: dict[str, set[object]] = {root: set() for root in _roots_along(name)}
        for path, size in sizes.items():
            if root := self._root_above(storage.parent(storage.resolved(path))):
                in_part.setdefault(root, set()).add(storage.identity(path))
            else:
                loose[path] = size
        pieces = [piece for root in sorted(whole) for piece in self._snapshot(root)]
        for root in sorted(in_part.keys() - whole):
            pieces += self._part_of(root, in_part[root], name, is_one_file=name in sizes)
        return loose, pieces

    def _part_of(self, root: str, named: set[object], name: str, is_one_file: bool) -> list[Piece]:
        """The current pieces of a Delta table, among the files whose `storage.identity` is in `named`.

        Only the log says where a table's rows are, so the input is refused if it seems to mean rows that lie
        elsewhere: outside the table's folder, as in a clone, or apart from the rest of a partition.
        """
        live = self._snapshot(root)
        chosen = [piece for piece in live if storage.identity(piece.path) in named]
        if is_one_file or len(chosen) == len(live) or not live[0].size:
            return chosen if live[0].size else live
        present = storage.sizes(f"{root}/", "**")
        folders = {storage.parent(piece.path) for piece in chosen}
        partitions = {repr(piece.constants) for piece in chosen}
        last = name.rstrip("/").rpartition("/")[2]
        for piece in live:
            is_meant = named or fnmatch.fnmatch(os.path.basename(piece.path), last)
            is_apart = repr(piece.constants) in partitions and storage.parent(piece.path) not in folders
            if is_meant and (piece.path not in present or is_apart):
                raise InputError(
                    f"{name} leads into the Delta table {root}, some of whose rows lie elsewhere; "
                    "name the table's own folder"
                )
        return chosen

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


def _roots_along(pattern: str) -> Iterator[str]:
    """The Delta tables that a pattern for Parquet files passes through. A clone may have no file to match."""
    if not (glob.has_magic(pattern) and pattern.endswith("parquet")):
        return
    while glob.has_magic(pattern):
        pattern = storage.parent(pattern)
        logs = storage.sizes("", f"{pattern}/{delta_log.LOG}/*.json")
        yield from {storage.resolved(storage.parent(storage.parent(path))) for path in logs}
