"""Folders of plain files in which some files are dead: overwritten, or left by a task that failed.

The logs that Databricks and Spark's streams keep beside such files are followed. A folder with any other
log, or in the layout of a transactional table, is refused. Delta and its like are in lakehouse.py.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from functools import cache
from urllib.parse import unquote

from beam_partition.errors import InputError
from beam_partition.inputs.files import storage

_SPARK_LOG = "_spark_metadata"
_DATABRICKS_MARKER = re.compile(r"_(started|committed)_(\w+)")
_DATABRICKS_WRITE = re.compile(r"-tid-(\d+)-")
_HIVE_FOLDER = re.compile(r"(?:base|(?:delete_)?delta_\d+)_(\d+)(?:_\d+)?(?:_v\d+)?")
_HIVE_FILE = re.compile(r"bucket_\d+(_\d+)?|\d{6}_\d+(_copy_\d+)?(\.\w+)?")
_HIVE_ID_DIGITS = 7  # Hive pads its numbers to this length, which tells its base_0000002 from a base_2024.
_DUCKLAKE_FILE = re.compile(r"ducklake-[0-9a-f-]{36}(-delete)?\.parquet")

# Hidden files and folders that say nothing of which files are dead.
_HARMLESS = re.compile(
    r"_SUCCESS.*|_(common_)?metadata|_temporary.*|_logs|__MACOSX|.*(readme|checksum|md5|sha\d|crc|staging).*",
    re.I,
)
# The names of those that do. Any other that begins with "_" is taken for a log if it names a data file.
_LOG_FILE = re.compile(r"_.*(commit|transaction|txn|delet|acid).*", re.I)
_LOG_FOLDER = re.compile(
    r"[_.].*(commit|transaction|txn|timeline|manifest).*|_.*(log|metadata|versions|snapshots?|deletions)",
    re.I,
)
# Round figures for how much of a hidden folder is searched.
_FILES_SEARCHED = 16
_BYTES_SEARCHED = 1 << 20


def live_files(sizes: dict[str, int], top: str | None) -> dict[str, int]:
    """The files that are not dead, as their size by path.

    `top` is the folder that they were found in, or None for a file that was named by itself. Only from there
    down, and in the table of which it is a partition, does a log that we do not know concern them.
    """
    by_folder: dict[str, list[str]] = {}
    for path in sizes:
        by_folder.setdefault(storage.parent(path), []).append(path)
    hidden_in, spark_log = cache(storage.hidden_in), cache(_committed_by_spark)
    live: dict[str, int] = {}
    searched, all_names = set(), set(map(os.path.basename, sizes))
    for folder, paths in by_folder.items():
        names = set(map(os.path.basename, paths))
        above = list(_upward(storage.resolved(folder)))
        _refuse_layouts(above, names)
        for each in _upward(folder) if top else ():
            if each not in searched:
                searched.add(each)
                _refuse_unknown_logs(each, hidden_in(each), all_names)
            if len(each) <= len(top or "") and "=" not in os.path.basename(each):
                break
        names -= _dead_to_databricks(folder, hidden_in(folder), names)
        for committed in map(spark_log, above):
            names = names if committed is None else names & committed
        if paths and not names and not top:
            raise InputError(f"{paths[0]} holds dead rows, as its folder's commit log leaves it out")
        live |= {path: sizes[path] for path in paths if os.path.basename(path) in names}
    return live


def _upward(folder: str) -> Iterator[str]:
    yield folder
    while (above := storage.parent(folder)) != folder:
        yield (folder := above)


def _refuse_layouts(folders: list[str], names: set[str]) -> None:
    """Refuses the files `names` of the first of these folders, if they belong to a transactional table."""
    has_hive_files = any(map(_HIVE_FILE.fullmatch, names))
    found = (_HIVE_FOLDER.fullmatch(os.path.basename(folder)) for folder in folders)
    is_hive = any(match and (has_hive_files or len(match[1]) == _HIVE_ID_DIGITS) for match in found)
    # A table that was made transactional keeps its first files beside those folders.
    is_hive |= has_hive_files and any(
        storage.has_files(folders[0], f"{kind}_[0-9][0-9]*/*") for kind in ("base", "delta", "delete_delta")
    )
    if is_hive or any(map(_DUCKLAKE_FILE.fullmatch, names)):
        kind = "transactional Hive" if is_hive else "DuckLake"
        raise InputError(
            f"{_shown(folders[0])} is part of a {kind} table, whose files also hold deleted rows; "
            "convert its current rows to Parquet"
        )


def _refuse_unknown_logs(folder: str, hidden: dict[str, bool], names: set[str]) -> None:
    """Refuses a folder if one of its `hidden` entries may say that some of the files `names` are dead."""
    for entry, is_folder in hidden.items():
        is_known = entry == _SPARK_LOG or "=" in entry or _DATABRICKS_MARKER.fullmatch(entry)
        if is_known or _HARMLESS.fullmatch(entry) and (entry, is_folder) != ("_metadata", True):
            continue
        is_log = (_LOG_FOLDER if is_folder else _LOG_FILE).fullmatch(entry)
        if (
            is_log
            or entry.startswith("_")
            and not names.isdisjoint(_words_in(f"{folder}/{entry}", is_folder))
        ):
            raise InputError(
                f"{_shown(folder)} has {entry}, which may be a commit log, so its files may hold deleted "
                "rows; export its current rows, or if all its files are current, name each of them"
            )


def _words_in(path: str, is_folder: bool) -> set[str]:
    """What could be the names of files, in the start of a file or of a folder's last files."""
    words = set()
    for each in sorted(storage.sizes(f"{path}/", "**"))[-_FILES_SEARCHED:] if is_folder else [path]:
        with storage.open_bytes(each) as file:
            words.update(re.findall(r"[\w.+-]+", file.read(_BYTES_SEARCHED).decode(errors="replace")))
    return words


def _dead_to_databricks(folder: str, hidden: dict[str, bool], names: set[str]) -> set[str]:
    """Each write leaves _started_ID, and then _committed_ID with the files that it added and removed."""
    added, dead, writes = set(), set(), set()
    for marker in filter(None, map(_DATABRICKS_MARKER.fullmatch, hidden)):
        writes.add(marker[2])
        if marker[1] == "committed":
            try:
                with storage.open_bytes(f"{folder}/{marker[0]}") as file:
                    commit = json.load(file)
                added.update(commit["added"])
                dead.update(commit["removed"])
            except (ValueError, LookupError, TypeError):
                raise _damaged(f"{_shown(folder)}/{marker[0]}") from None
    # A file whose write has no marker left is older than the markers, and counts.
    marked = {name for name in names if (write := _DATABRICKS_WRITE.search(name)) and write[1] in writes}
    return dead | (marked - added)


def _committed_by_spark(folder: str) -> set[str] | None:
    """The names of the files that a Spark stream has committed below this folder. None if it is no sink."""
    log = f"{folder}/{_SPARK_LOG}"
    if not storage.has_files(log):
        return None
    batches = {
        (int(found[1]), bool(found[2])): path
        for path in storage.sizes(f"{log}/", "*")
        if (found := re.fullmatch(r"(\d+)(\.compact)?", os.path.basename(path)))
    }
    # A compacted batch repeats all that came before it.
    first = max((number for number, is_compact in batches if is_compact), default=0)
    numbers = sorted(batch for batch in batches if batch[0] >= first)
    if not numbers or {number for number, _ in numbers} != set(range(first, numbers[-1][0] + 1)):
        raise _damaged(log)
    committed: dict[str, bool] = {}
    for path in map(batches.__getitem__, numbers):
        try:
            with storage.open_bytes(path) as file:
                version, *entries = file.read().splitlines()
            if version != b"v1":
                raise ValueError
            # Names are unique, and the log's paths are stale once the folder has been moved.
            for entry in map(json.loads, entries):
                committed[unquote(entry["path"].rpartition("/")[2])] = entry.get("action", "add") == "add"
        except (ValueError, LookupError, TypeError):
            raise _damaged(path) from None
    return {name for name, is_added in committed.items() if is_added}


def _damaged(log: str) -> InputError:
    return InputError(
        f"{log} is a commit log that cannot be read, so it is not known which files are current"
    )


def _shown(folder: str) -> str:
    """A folder without the values of its partitions, which may be private."""
    return re.sub(r"=[^/]*", "=*", folder)
