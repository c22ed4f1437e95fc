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
