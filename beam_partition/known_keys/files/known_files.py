"""Listing and reading the files of --known-keys.

Known keys are published as they are, so a file that may be private is refused.
"""

from __future__ import annotations

import builtins
import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from beam_partition.errors import InputError
from beam_partition.inputs.files import listing, storage
from beam_partition.inputs.files.formats.base import naming_the_place
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.files.schema import TableSchema
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import Pairs
from beam_partition.known_keys import placeholders
from beam_partition.known_keys.files import shard_files
from beam_partition.known_keys.files.key_names import names_of
from beam_partition.known_keys.files.readers import is_txt, reader_of
from beam_partition.known_keys.key_columns import MUST_BE_PUBLIC

# Files that are opened before the job starts: a round figure. The others are checked as they are read.
_FILES_CHECKED_EARLY = 32
# Up to this size they are read through, so that their warnings reach the terminal, not just a worker's log.
_BYTES_CHECKED_EARLY = 1 << 22
# The readers' messages advise options that apply only to the data. `_ADVICE` has what to say in their place.
_OPTION_ADVICE = re.compile(r"; [^;]*(?:(?<= )--[a-z]|key_type=).*")
_ADVICE = {
    "--encoding": "; save the file as UTF-8",
    "--format": "; give it the suffix of its format, such as .txt for a list with one key a line",
    "quotes": '; put such a cell in quotes, and write a quote within it as ""',
}


@dataclass(frozen=True)
class KnownFiles:
    """The files of --known-keys. Making one touches no file.

    `data` is always the schema of this run's private data.
    """

    paths: tuple[str, ...]  # Files, folders and patterns.
    raw_csv: bool = False  # Whether the cells of .csv files are taken as they are.

    def list(self, data_files: Sequence[Piece], data: TableSchema) -> builtins.list[Piece]:
        """Each file once, whole. It also tries the first ones, so that most mistakes are found at once."""
        with _as_known_keys():
            names = tuple(path for typed in self.paths for path in shard_files.files_meant(typed))
            files = listing.list_files(
                ReadRequest(names, data.request.user_names, tuple(data.key_schema.names))
            )
            _check_apart(files, data_files, data.request)
            shard_files.check_complete([file.path for file in files])
            first = files[:_FILES_CHECKED_EARLY]
            for file in first:
                reader_of(file, data, self.raw_csv)
        is_small = sum(file.size for file in first) <= _BYTES_CHECKED_EARLY
        for _ in itertools.islice(self.read(first, data), None if is_small else 1):
            pass
        return files

    def divide(self, files: Sequence[Piece], task_bytes: int | None = None) -> Iterator[builtins.list[Piece]]:
        """Cut large files and gather small ones into tasks of about this size."""
        plain = ReadRequest(self.paths, (), ("key",))
        yield from listing.divide([file for file in files if not is_txt(file)], plain, task_bytes)
        # A .txt file has no quotes, so every line break ends a key.
        yield from listing.divide(filter(is_txt, files), replace(plain, quotes="none"), task_bytes)

    def read(self, pieces: Iterable[Piece], data: TableSchema) -> Iterator[Column]:
        """The keys in batches of a bounded size, named as `read_pieces` names them. A key may repeat."""
        with _as_known_keys():
            for piece in pieces:
                if reader := reader_of(piece, data, self.raw_csv):
                    with naming_the_place(reader):
                        yield from names_of(reader, data)

    def as_pairs(self, pieces: Iterable[Piece], data: TableSchema) -> Iterator[Pairs]:
        """The batches of `read`, ready to join the rows."""
        return (placeholders.as_pairs(keys, data.request.key_sets) for keys in self.read(pieces, data))


def _check_apart(files: Sequence[Piece], data_files: Sequence[Piece], request: ReadRequest) -> None:
    """Refuses a file that is also one of the private inputs."""
    paths = [file.path for file in data_files]
    if request.saved_input:
        paths.append("/dev/stdin")  # A shell may have redirected it from one of the files.
    private = set(map(storage.identity, paths))
    for file in files:
        if storage.identity(file.path) in private:
            raise InputError(f"{file.label} is also an input; {MUST_BE_PUBLIC}")


@contextlib.contextmanager
def _as_known_keys() -> Iterator[None]:
    """Rewords the readers' errors so that they speak of --known-keys."""
    try:
        yield
    except InputError as error:
        message = _OPTION_ADVICE.sub(lambda found: _advice_for(found[0]), str(error))
        raise InputError(f"--known-keys: {message}") from None
    except FileNotFoundError as error:
        raise FileNotFoundError(f"--known-keys: {error}".replace("no input file", "no file")) from None


def _advice_for(option_advice: str) -> str:
    return next((advice for option, advice in _ADVICE.items() if option in option_advice), "")
