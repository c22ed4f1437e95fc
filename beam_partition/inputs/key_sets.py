"""Several sets of keys in one release, as in SQL's ROLLUP and GROUPING SETS.

Each set is a choice of columns. A key has a part for every column of any set, and ALL in those that its own
set leaves out. Tables and files have SQL's form instead: a null for ALL, and a further column, the
*grouping*. That is a number with a bit for each column, from the first column's highest bit down, which is 1
where the column is left out.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from beam_partition.inputs import fields
from beam_partition.inputs.names.values import ALL

# Every row becomes a pair for each set, so time and memory grow with their number. A round figure.
MAX_SETS = 64
MAX_COLUMNS = 63  # A grouping must fit a 64-bit integer.
GROUPING = "grouping"


@dataclass(frozen=True)
class KeySets:
    """The sets of keys that `rollup` or `key_sets` has described. Pass it as the argument `key`."""

    sets: tuple[tuple[str, ...], ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The parts of a key: every column, in the order in which they were first named."""
        return tuple(dict.fromkeys(name for each in self.sets for name in each))

    @property
    def groupings(self) -> tuple[int, ...]:
        """The grouping of each set. Sets with more columns come first, and otherwise the order is kept."""
        finest_first = sorted(self.sets, key=len, reverse=True)
        return tuple(_as_bits([name not in each for name in self.columns]) for each in finest_first)

    @property
    def most_parents(self) -> int:
        """The most parents that a key has. A parent's set has some of the key's columns, and no others."""
        return max(sum(set(other) < set(each) for other in self.sets) for each in self.sets)

    @property
    def grouping_column(self) -> str:
        return grouping_column(self.columns)

    def parameters(self) -> dict[str, Any]:
        """What a report records."""
        return {"key_sets": list(map(list, self.sets))}


def rollup(*columns: str) -> KeySets:
    """Keys at every level of a hierarchy, from one budget. Pass the result as `key`.

    `rollup("country", "city")` has the keys ("fr", "paris") and ("fr", ALL). A released key always brings
    its parents, and no count is above its parent's. Unlike in SQL, there is no key for the grand total.

    Args:
        *columns: Up to 63 field names, from the coarsest level to the finest.

    Raises:
        ValueError: If no column is named, or one is named twice.

    Example:
        >>> import beam_partition as bp
        >>> rows = [{"id": user, "country": "fr", "city": f"village {user}"} for user in range(500)]
        >>> bp.select_partitions(rows, 1.0, 1e-9, user="id", key=bp.rollup("country", "city"))
        [('fr', ALL)]
    """
    if len(columns) == 1 and isinstance(columns[0], list | tuple):
        columns = tuple(columns[0])
    names = _as_set(columns, "a roll-up")
    return _checked([names[:depth] for depth in range(1, len(names) + 1)])


def key_sets(*sets: str | Sequence[str]) -> KeySets:
    """Keys of several columns, or of several choices of columns, from one budget. Pass the result as `key`.

    A key has a part for each column, in the order in which they are first named. A released key always brings
    the keys that it implies in the other sets, and its count is never above theirs.

    Args:
        *sets: Up to 64 sets, with up to 63 columns in all. Each is a field name or a list of names.

    Raises:
        ValueError: If a set is empty or repeated, or there are too many.

    Example:
        >>> import beam_partition as bp
        >>> rows = [{"id": user, "browser": "firefox", "os": "linux"} for user in range(500)]
        >>> bp.select_partitions(rows, 1.0, 1e-9, user="id", key=bp.key_sets("browser", "os"))
        [(ALL, 'linux'), ('firefox', ALL)]
    """
    if not sets:
        raise ValueError("name at least one set of keys")
    return _checked([_as_set([each] if isinstance(each, str) else each, "a set of keys") for each in sets])


def as_key_sets(selector: object) -> KeySets | None:
    """The sets in a caller's `key`, if it has any. Beam YAML writes {rollup: [...]} or {key_sets: [...]}."""
    if not isinstance(selector, Mapping):
        return selector if isinstance(selector, KeySets) else None
    for name, make in (("rollup", rollup), ("key_sets", key_sets)):
        if list(selector) == [name] and isinstance(selector[name], list | tuple):
            return make(*selector[name])
    raise ValueError(
        f"a mapping as key must have one entry, rollup or key_sets, with a list; got {selector!r}"
    )


def grouping_column(columns: Sequence[str]) -> str:
    """The name of the column that holds the grouping, which is none of the key's own."""
    name = GROUPING
    while name in map(str.casefold, columns):
        name = f"key_{name}"
    return name


def in_sql_form(key: Sequence[Any]) -> tuple[Any, ...]:
    """The parts of a key with null for ALL, and then its grouping."""
    return (*(None if part is ALL else part for part in key), _as_bits([part is ALL for part in key]))


def from_sql_form(row: Sequence[Any]) -> tuple[Any, ...]:
    """The inverse of `in_sql_form`."""
    return tuple(
        ALL if flag else part for part, flag in zip(row, left_out(row[-1], len(row) - 1), strict=False)
    )


def left_out(grouping: int, columns: int) -> list[bool]:
    """For each of so many columns, whether this grouping leaves it out."""
    return [bool(grouping >> bit & 1) for bit in reversed(range(columns))]


def _as_bits(flags: Sequence[bool]) -> int:
    return sum(flag << bit for bit, flag in enumerate(reversed(flags)))


def _as_set(names: object, what: str) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{what} takes column names, got {names!r}")
    if not names:
        raise ValueError(f"{what} is empty: it needs at least one column")
    if "" in names:
        raise ValueError(f"{what} has an empty column name")
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"{what} names the column {twice!r} twice")
    return tuple(map(str.__str__, names))


def _checked(sets: list[tuple[str, ...]]) -> KeySets:
    found = KeySets(tuple(sets))
    if len(sets) > MAX_SETS:
        raise ValueError(f"there may be at most {MAX_SETS} sets of keys, got {len(sets):,}")
    if len(found.columns) > MAX_COLUMNS:
        raise ValueError(
            f"the sets of keys may have at most {MAX_COLUMNS} columns, got {len(found.columns):,}"
        )
    spellings: dict[str, str] = {}
    for name in found.columns:  # A field is found whatever its case.
        if (first := spellings.setdefault(fields.loose(name), name)) != name:
            raise ValueError(f"the sets of keys name one column twice, as {first!r} and as {name!r}")
    for position, each in enumerate(sets):
        if set(each) in map(set, sets[:position]):
            raise ValueError(f"the set of keys {list(each)} is given twice")
    return found
