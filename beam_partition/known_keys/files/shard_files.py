"""Finding all the shards of an earlier output, by the names that outputs/destination.py gave them."""

from __future__ import annotations

import re
from collections.abc import Iterable

from beam_partition.errors import InputError
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats import compression
from beam_partition.outputs.destination import SHARD_NUMBERS, shard_path

_SHARD = re.compile(r"(.*)-([0-9]{5})-of-([0-9]{5})((?:\.\w+)*)")


def files_meant(path: str) -> list[str]:
    """The shards of an output that was not written as one file, or else the path itself."""
    named = re.fullmatch(rf"(.*?)(\.\w+(?:{compression.SUFFIX.pattern})?)", path)
    if not named or storage.exists(path):
        return [path]
    return sorted(storage.sizes(f"{named[1]}-", SHARD_NUMBERS + named[2])) or [path]


def shard_of_file(path: str) -> tuple[int, int]:
    """(the file's shard number, the number of shards). An output in one file is (0, 1)."""
    match = _SHARD.fullmatch(path)
    return (int(match[2]), max(1, int(match[3]))) if match else (0, 1)


def check_complete(paths: Iterable[str]) -> None:
    """Raises InputError if the paths hold some shards of a set, but not all."""
    sets: dict[tuple[str, int, str], set[int]] = {}
    for match in filter(None, map(_SHARD.fullmatch, paths)):
        stem, shard, shards, suffix = match.groups()
        sets.setdefault((stem, int(shards), compression.SUFFIX.sub("", suffix)), set()).add(int(shard))
    for (stem, count, suffix), found in sets.items():
        if missing := set(range(count)) - found:
            raise InputError(
                f"{shard_path(stem, min(missing), count, suffix)} is missing from its set of shards; "
                f"give all {count}, or {stem}{suffix}, which stands for them"
            )
