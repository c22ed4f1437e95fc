"""The JSON form of a report's branches, which stores a setting once if rounds or branches share it.

Branches of one kind, with as many rounds, make a group. The group and each of its branches have settings
that hold `in_every_round`, and lists of those that differ `by_round`, where null stands for none.
"""

from __future__ import annotations

import itertools
import json
from typing import Any

Rounds = list[dict[str, Any]]
_Columns = dict[str, list[Any]]  # For each setting, such as "release.sigma", its value in each round.


def packed(branches: list[Rounds]) -> list[dict[str, Any]]:
    groups = []
    for (rounds, *_), alike in itertools.groupby(branches, _kind):
        tables = list(map(_columns, alike))
        shared = {name: row for name, row in tables[0].items() if all(t.get(name) == row for t in tables)}
        own = [{name: row for name, row in table.items() if name not in shared} for table in tables]
        groups.append({"rounds": rounds, **_settings(shared), "branches": list(map(_settings, own))})
    return groups


def unpacked(groups: list[dict[str, Any]]) -> list[Rounds]:
    return [
        [_nested(_in_round(group, number) | _in_round(branch, number)) for number in range(group["rounds"])]
        for group in groups
        for branch in group["branches"]
    ]


def dumps(value: Any, indent: str = "") -> str:
    """As `json.dumps` with an indent, but a list of plain values stays on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{inner}{json.dumps(name)}: {dumps(item, inner)}" for name, item in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + ",\n".join(inner + dumps(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _kind(branch: Rounds) -> tuple[int, str, str]:
    return len(branch), branch[0]["weighting"]["summary"], branch[0]["release"]["summary"]


def _columns(branch: Rounds) -> _Columns:
    rows = list(map(_flat, branch))
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(itertools.chain(*rows))}


def _settings(columns: _Columns) -> dict[str, Any]:
    constant = {name: row[0] for name, row in columns.items() if row.count(row[0]) == len(row)}
    varying = {name: row for name, row in columns.items() if name not in constant}
    return {name: part for name, part in (("in_every_round", constant), ("by_round", varying)) if part}


def _in_round(settings: dict[str, Any], number: int) -> dict[str, Any]:
    varying = {name: row[number] for name, row in settings.get("by_round", {}).items()}
    return {**settings.get("in_every_round", {}), **varying}


def _flat(one_round: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for part, value in one_round.items():
        flat |= (
            {f"{part}.{name}": v for name, v in value.items()} if isinstance(value, dict) else {part: value}
        )
    return flat


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for path, value in flat.items():
        part, _, name = path.rpartition(".")
        if value is not None:
            (nested.setdefault(part, {}) if part else nested)[name] = value
    return nested
