"""Where the output goes, and which files it may replace without harming any other."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import BinaryIO

from beam_partition.inputs import fields
from beam_partition.inputs.files import lakehouse, storage
from beam_partition.outputs import formats
from beam_partition.outputs.drafts import Draft, Drafts
from beam_partition.outputs.frames import COUNT_COLUMNS
from beam_partition.outputs.writable import already_exists, check_no_input_replaced, check_writable

MAX_SHARDS = 99_999  # A shard's name has five digits for its number.
SHARD_NUMBERS = "[0-9]" * 5 + "-of-" + "[0-9]" * 5  # The glob pattern for "00003-of-00020".


def shard_path(stem: str, shard: int, shards: int, suffix: str) -> str:
    return f"{stem}-{shard:05d}-of-{shards:05d}{suffix}"


@dataclass(frozen=True)
class Destination:
    """The output file, or with `shards` the files NAME-00000-of-0000N.SUFFIX, and an optional report.

    The one file and any set of shards are forms of the same output, and a run replaces them all. Each file is
    first written as a hidden draft by `stage`, and `commit` then renames all the drafts.
    """

    path: str
    shards: int | None = None
    overwrite: bool = False
    raw_csv: bool = False
    report_path: str | None = None
    spared: frozenset[str] = frozenset()  # Files of data that are only named like a form of the output.
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        if self.suffix not in formats.SUFFIXES:
            raise ValueError(f"--output must end in one of {', '.join(formats.SUFFIXES)}, got {self.path}")
        if self.shards is not None and not 1 <= self.shards <= MAX_SHARDS:
            raise ValueError(f"--output-shards must be from 1 to {MAX_SHARDS:,}, got {self.shards}")
        if self.report_path and self._names_a_form(self.report_path):
            raise ValueError("--report and --output must be different files")

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.path)[1].lower()

    @property
    def files(self) -> list[str]:
        """The paths of the files of keys."""
        return [self.file(shard) for shard in range(self.shards or 1)]

    @property
    def written(self) -> list[str]:
        """The paths of the files of keys, and then of any report."""
        return [*self.files, *self._report]

    def file(self, shard: int) -> str:
        stem, suffix = os.path.splitext(self.path)
        return self.path if self.shards is None else shard_path(stem, shard, self.shards, suffix)

    def sparing(self, inputs: Sequence[str], users: Sequence[str], key_names: Sequence[str]) -> Destination:
        """A copy that leaves alone the inputs, and other data that is only named like a form of the output.

        `users` and `key_names` are column names, by which an earlier output is told from data. Raises
        ValueError or FileExistsError if the output cannot be written without harming such a file.
        """
        existing, written = self.existing(), set(self.written)
        check_no_input_replaced(inputs, [path for path in existing if path in written])
        read = set(map(storage.identity, inputs)) if existing else set()
        spared = set()
        one_in_each_folder = {storage.parent(path): path for path in existing if self.overwrite}
        for path in one_in_each_folder.values():
            if lakehouse.is_in_a_table(path):
                raise ValueError(f"{path} lies within a table, and may be part of it; write elsewhere")
        for path in existing:
            if path == self.report_path or (path == self.path and self.shards is None):
                continue  # The caller named it.
            is_input = storage.identity(path) in read
            columns = formats.columns_of(path)
            if not is_input and _could_hold(columns, key_names, users, self.suffix):
                continue
            is_data = is_input or any(fields.find(user.split(".")[0], set(columns)) for user in users)
            if is_data and (self.shards is None or path == self.path):
                spared.add(path)
            else:
                raise FileExistsError(
                    f"{path} is named like a part of this output, but holds something else; "
                    "choose another --output, or remove that file yourself"
                )
        return replace(self, spared=self.spared | spared)

    def check(self) -> None:
        """Fail now, before any budget is spent, if the output could not be written later."""
        for path in filter(storage.is_local, self.written):
            check_writable(path)
        if not self.overwrite and (existing := self.existing()):
            raise already_exists(existing[0])

    def existing(self) -> list[str]:
        """The files that this run would replace or remove."""
        stem, suffix = os.path.splitext(self.path)
        shards = storage.sizes(f"{stem}-", SHARD_NUMBERS + suffix)
        named = [
            path for path in (self.path, *self._report) if storage.exists(path) and not os.path.isdir(path)
        ]
        return [
            path for path in (*named, *filter(self._names_a_form, sorted(shards))) if path not in self.spared
        ]

    def stage(self, path: str, write: Callable[[BinaryIO], object]) -> Draft:
        """Write a hidden draft of `path`."""
        return self._drafts.stage(path, write)

    def commit(self, staged: Sequence[Draft]) -> None:
        """Give the drafts their names. Doing this twice, even at once, as a runner may, changes nothing."""
        self._drafts.commit(staged, self.existing, self.overwrite)

    def abandon(self) -> None:
        """After a job has failed: restore the earlier output, and remove this run's drafts."""
        self._drafts.abandon()

    @property
    def _drafts(self) -> Drafts:
        return Drafts(self.run_id, (self.path, *self._report))

    @property
    def _report(self) -> list[str]:
        return [] if self.report_path is None else [self.report_path]

    def _names_a_form(self, path: str) -> bool:
        """Whether a path is the one output file, or a shard of it in a set of any size."""
        stem, suffix = os.path.splitext(os.path.basename(self.path))
        shard = re.fullmatch(
            rf"{re.escape(stem)}(?:-(\d{{5}})-of-(\d{{5}}))?{re.escape(suffix)}", os.path.basename(path)
        )
        same_folder = storage.identity(storage.parent(path)) == storage.identity(storage.parent(self.path))
        return bool(same_folder and shard and (shard[1] is None or shard[1] < shard[2]))


def _could_hold(columns: list[str], key_names: Sequence[str], users: Sequence[str], suffix: str) -> bool:
    """Whether a file with these columns may be an earlier output of these keys, with or without counts."""
    extra = columns[len(key_names) :]
    if suffix == ".txt":  # It has no header, so a line with a user column's name is a sign of data.
        is_counted = len(extra) == len(COUNT_COLUMNS) and extra[0].lstrip("-").isdecimal()
        return len(columns) < 2 or (len(extra) <= 1 or is_counted) and set(users).isdisjoint(columns)
    # A CSV header may have guarding apostrophes.
    found = [name.lstrip("'") for name in columns[: len(key_names)]]
    has_keys = found == [name.lstrip("'") for name in key_names]
    has_counts = len(extra) in (0, 1, len(COUNT_COLUMNS)) and all(map(str.endswith, extra, COUNT_COLUMNS))
    return not columns or has_keys and has_counts
