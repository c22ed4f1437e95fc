"""What to read from the input files. None of it comes from their rows: it is all taken as public."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, replace
from typing import Any

from beam_partition.inputs.key_sets import KeySets
from beam_partition.inputs.text.options import TOKENIZERS, as_ngrams

FORMATS = ("csv", "jsonl", "parquet", "avro", "orc", "arrow")
QUOTES = ("double", "backslash", "none")
STANDARD_INPUT = "standard input"
ONE_KIND_OF_KEY = "give either --key or --text, or for several sets of keys, either --rollup or --key-set"


@dataclass(frozen=True)
class ReadRequest:
    """The inputs, their user columns, and either their key columns or a column of text to split into keys.

    The fields are the command's options of the same names, which docs/files.md describes.
    """

    inputs: tuple[str, ...]
    user: str | tuple[str, ...]
    keys: tuple[str, ...] = ()
    text: str | None = None
    tokenizer: str = "words"
    ngrams: tuple[int, int] = (1, 1)
    drop_missing_users: bool = False
    drop_bad_rows: bool = False
    keys_as_text: bool = False
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quotes: str | None = None
    columns: tuple[str, ...] = ()
    saved_input: str | None = None  # The one of `inputs` that is a copy of standard input.
    # The words of --user, if they have commas that may belong to a name, until a header settles that.
    user_as_typed: tuple[str, ...] = ()
    key_sets: KeySets | None = None  # Of --rollup or --key-set. `keys` are their columns.

    def __post_init__(self) -> None:
        if not self.inputs:
            raise ValueError("name at least one input file, folder or pattern, or - for standard input")
        if bool(self.keys) == (self.text is not None):
            raise ValueError(ONE_KIND_OF_KEY)
        if len(set(self.keys)) < len(self.keys):
            raise ValueError("--key names a column twice")
        for flag, value, choices in (
            ("--tokenizer", self.tokenizer, TOKENIZERS),
            ("--format", self.format, FORMATS),
            ("--quotes", self.quotes, QUOTES),
        ):
            if value not in (None, *choices):
                raise ValueError(f"{flag} must be one of {', '.join(choices)}, got {value!r}")
        as_ngrams("--ngrams", self.ngrams)
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise ValueError("--delimiter must be 'tab' or one ASCII character, not a quote or a line break")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
            codecs.getincrementaldecoder(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise ValueError(
                f"unknown --encoding {self.encoding!r}; common ones are cp1252, latin-1, utf-16-le and gbk"
            ) from None

    @property
    def user_names(self) -> tuple[str, ...]:
        """The columns that together say whose row it is."""
        return (self.user,) if isinstance(self.user, str) else self.user

    @property
    def key_names(self) -> tuple[str, ...]:
        """The columns that the keys come from."""
        return self.keys if self.text is None else (self.text,)

    @property
    def names(self) -> tuple[str, ...]:
        """Every column to read, the user's first."""
        return (*self.user_names, *self.key_names)

    @property
    def names_as_typed(self) -> tuple[str, ...]:
        """`names`, if the commas of --user belong to the names of its columns."""
        return (*self.user_as_typed, *self.key_names)

    @property
    def possible_names(self) -> tuple[str, ...]:
        """Every column that may be read, whichever way the commas of --user turn out to be meant."""
        return (*self.names, *self.user_as_typed)

    def sets_as_arguments(self) -> dict[str, Any]:
        """What tells a selection of any sets of keys. It is given finished pairs, so it needs no more."""
        return {"user": self.user_names, "key": self.key_sets} if self.key_sets else {}

    def parameters(self) -> dict[str, Any]:
        """The options that a report records."""
        text = {} if self.text is None else {"tokenizer": self.tokenizer, "ngrams": list(self.ngrams)}
        has_open_commas = 0 < len(self.user_as_typed) < len(self.user_names)
        return {
            "user": list(self.user_as_typed if has_open_commas else self.user_names),
            "key": list(self.key_names),
            **(self.key_sets.parameters() if self.key_sets else {}),
            "key_type": "str" if self.keys_as_text else None,
            "explode": True,  # In a file, each item of a list is always a key.
            "drop_missing_users": self.drop_missing_users,
            "drop_bad_rows": self.drop_bad_rows,
            **text,
        }


@dataclass(frozen=True)
class DeltaEntry:
    """What a Delta table's log says of one of its files."""

    root: str
    version: int
    schema: Any  # The table's Arrow schema, without the columns that it is partitioned by.
    column_mapping: str  # How the file's columns are matched to the schema's: "none", "name" or "id".
    # Where the numbers of its deleted rows are: the log's descriptor, True if that is not known, or None.
    deletions: Any = None


@dataclass(frozen=True)
class Piece:
    """A part of a file: the lines or row groups that belong to its bytes from `start` up to `stop`."""

    path: str
    format: str
    file_size: int
    label: str  # The file's name in a message.
    # Arrow scalars for the columns that the file may lack, from the names of its folders or a table's log.
    constants: tuple[tuple[str, Any], ...] = ()
    start: int = 0
    stop: int | None = None  # None is the end of the file.
    delta: DeltaEntry | None = None

    @property
    def size(self) -> int:
        return (self.stop or self.file_size) - self.start

    @property
    def whole(self) -> Piece:
        """The piece that covers the whole file."""
        return replace(self, start=0, stop=None)

    def holds(self, part: int, parts: int) -> bool:
        """Whether row group number `part`, of the file's `parts`, belongs to this piece.

        The groups are taken as evenly spread over the file's bytes, so each belongs to exactly one piece.
        """
        offset = part * self.file_size // parts
        return self.start <= offset and (self.stop is None or offset < self.stop)


def _is_delimiter(text: str) -> bool:
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'
