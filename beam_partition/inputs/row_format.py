"""Where rows keep their user and their key, and what to do with bad rows.

All of it comes from the caller's arguments, which are taken as public.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from beam_partition.arguments import as_choice, as_flag
from beam_partition.inputs import fields
from beam_partition.inputs.key_sets import KeySets, as_key_sets
from beam_partition.inputs.names import key_types
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.names.values import ABSENT, Unreadable
from beam_partition.inputs.text.options import TOKENIZERS, NgramsArgument, as_ngrams

Selector = str | Sequence[str] | Callable[[Any], Any]
KeySelector = Selector | KeySets | Mapping[str, Any]

# Beam goes through a frame as Python does, and so makes a row of each column's name.
_TEXT_AS_ROW = "give records or (user, key) pairs, and to give beam.Create a pandas frame, put it in a list"


@dataclass(frozen=True)
class Field:
    """How to get a row's user or key: by one name, by several that make a tuple, or by a function."""

    role: str
    names: tuple[str, ...] = ()
    is_tuple: bool = False
    function: Callable[[Any], Any] | None = None
    sets: KeySets | None = None  # If a row has a key in each of several sets. `names` are their columns.

    @classmethod
    def of(cls, role: str, selector: KeySelector) -> Field:
        """From a caller's `user` or `key` argument."""
        if role == "key" and (sets := as_key_sets(selector)):
            return cls(role, sets.columns, is_tuple=True, sets=sets)
        # `str.__str__` gives the plain text of a subclass, such as a member of a string enum.
        if isinstance(selector, str):
            return cls(role, (str.__str__(selector),))
        if isinstance(selector, list | tuple) and selector and all(isinstance(n, str) for n in selector):
            return cls(role, tuple(map(str.__str__, selector)), is_tuple=True)
        if callable(selector) and _takes_a_row(selector):
            return cls(role, function=selector)
        raise ValueError(
            f"{role} must be a field name, a list of names or a function of the row, got {selector!r}"
        )

    def check_among(self, available: Sequence[str]) -> None:
        """Raises SchemaError if a schema with these fields lacks one of the names."""
        for name in self.names:
            if next(fields.readings(name, available), None) is None:
                raise fields.missing(self.role, name, available)

    def parameters(self) -> dict[str, Any]:
        """What a report records."""
        return {self.role: list(self.names) or "a function", **(self.sets.parameters() if self.sets else {})}

    def readers(self, forgiving: bool) -> list[Callable[[Any], Any]]:
        """A function of the row for each part. If `forgiving`, it returns Unreadable where it would raise."""
        readers = [self.function] if self.function else list(map(self._reader, self.names))
        return [partial(self._attempt, read) for read in readers] if forgiving else readers

    def _reader(self, name: str) -> Callable[[Any], Any]:
        def read(row: Any) -> Any:
            if type(row) is dict and name in row:
                return row[name]
            record = fields.fields_of(row)
            value = ABSENT if record is None else fields.look_up(record, name)
            # A dict may leave out a null. A row's own field names may be data, so they are not listed.
            is_lacking = value is ABSENT and not isinstance(row, Mapping)
            if is_lacking and not (record is not None and any(fields.readings(name, record))):
                advice = _TEXT_AS_ROW if isinstance(row, str) else f"name one with {self.role}="
                return Unreadable(
                    f"a row of type {type(row).__name__} has no field {name!r}: {advice}", lacks_field=True
                )
            return value

        return read

    def _attempt(self, read: Callable[[Any], Any], row: Any) -> Any:
        try:
            return read(row)
        except MemoryError:
            raise
        except Exception as error:
            return Unreadable(f"getting the {self.role} failed with {type(error).__name__}")


def _takes_a_row(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(None)
    except TypeError:
        return False
    except ValueError:  # Many built-in functions have no signature.
        pass
    return True


@dataclass(frozen=True)
class RowFormat:
    """The options that say how rows become pairs. Most are the public arguments of the same names."""

    user: Field
    key: Field
    takes_pairs: bool = False  # Whether a plain tuple or list is read as (user, key).
    drop_missing_users: bool = False
    drop_bad_rows: bool = False
    explode: bool = False
    key_type: KeyType = None
    # Only the command sets this. Users are then spelled as text, and messages name flags, not arguments.
    from_files: bool = False
    tokenizer: str | None = None  # If it is set, `key` holds a text whose tokens are the keys.
    ngrams: tuple[int, int] = (1, 1)

    @classmethod
    def of(
        cls,
        user: Selector | None,
        key: KeySelector | None,
        drop_missing_users: bool = False,
        drop_bad_rows: bool = False,
        explode: bool = False,
        key_type: object = None,
        text: Selector | None = None,
        tokenizer: str | None = None,
        ngrams: NgramsArgument = None,
    ) -> RowFormat:
        """From a caller's arguments. With no selectors, rows are pairs or have fields `user` and `key`."""
        if text is not None:
            if key is not None or user is None or Field.of("text", text).is_tuple:
                raise ValueError("text names one field in place of key, and needs user")
            return replace(
                cls.of(user, text, drop_missing_users, drop_bad_rows, explode=True, key_type=key_type or str),
                tokenizer=as_choice("tokenizer", "words" if tokenizer is None else tokenizer, TOKENIZERS),
                ngrams=as_ngrams("ngrams", 1 if ngrams is None else ngrams),
            )
        if tokenizer is not None or ngrams is not None:
            raise ValueError("tokenizer and ngrams go with text")
        if (user is None) != (key is None):
            raise ValueError("give both user and key, or neither for (user, key) pairs")
        key_field, kinds = Field.of("key", "key" if key is None else key), key_types.as_key_type(key_type)
        if key_field.is_tuple and isinstance(kinds, tuple) and len(kinds) != len(key_field.names):
            raise ValueError(f"key_type gives {len(kinds)} types for a key of {len(key_field.names)} fields")
        return cls(
            Field.of("user", "user" if user is None else user),
            key_field,
            takes_pairs=user is None,
            drop_missing_users=as_flag("drop_missing_users", drop_missing_users),
            drop_bad_rows=as_flag("drop_bad_rows", drop_bad_rows),
            explode=as_flag("explode", explode),
            key_type=kinds,
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The fields that are read, or none if a function may read any."""
        return (*self.user.names, *self.key.names) if self.user.names and self.key.names else ()

    def check_among(self, available: Sequence[str]) -> None:
        self.user.check_among(available)
        self.key.check_among(available)

    def parameters(self) -> dict[str, Any]:
        """The options that a report records."""
        return {
            **self.user.parameters(),
            **self.key.parameters(),
            "key_type": key_types.name_of(self.key_type),
            "explode": self.explode,
            "drop_missing_users": self.drop_missing_users,
            "drop_bad_rows": self.drop_bad_rows,
            **({"tokenizer": self.tokenizer, "ngrams": list(self.ngrams)} if self.tokenizer else {}),
        }
