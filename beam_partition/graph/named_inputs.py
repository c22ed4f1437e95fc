"""A transform's second input, given by name beside its rows. Beam YAML can pass a step in no other way."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import apache_beam as beam

# A PCollection, or a dict of them by name. Beam would warn of such a union in the signature of `expand`.
Inputs = Any


def rows_and(
    name: str, inputs: Inputs, is_given: bool
) -> tuple[beam.PCollection[Any], beam.PCollection[Any] | None]:
    """(the rows, the input `name` or None). `is_given` says whether an argument has already given that."""
    if not isinstance(inputs, Mapping):
        return inputs, None
    if "rows" not in inputs or not set(inputs) <= {"rows", name}:
        raise ValueError(f"the inputs must be named rows and {name}, got {', '.join(map(str, inputs))}")
    if is_given and name in inputs:
        raise ValueError(f"{name} is given both as an argument and as an input; give one")
    return inputs["rows"], inputs.get(name)


def as_keys(keys: object) -> beam.PCollection[Any] | None:
    """The argument `keys` of KeepSelected or Generalize, checked."""
    if not isinstance(keys, beam.PCollection | None):
        raise ValueError(f"keys must be a PCollection of released keys, not a {type(keys).__name__}")
    return keys


def rows_and_keys(
    inputs: Inputs, given: beam.PCollection[Any] | None
) -> tuple[beam.PCollection[Any], beam.PCollection[Any]]:
    """(the rows, the keys), which are the argument `given` or else an input."""
    rows, named = rows_and("keys", inputs, is_given=given is not None)
    if (keys := named or given) is None:
        raise ValueError("keys must be a PCollection of released keys, as an argument or as an input")
    return rows, keys
