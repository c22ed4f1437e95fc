"""The released keys of a shard, and the form in which they are published."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.inputs.names.encoding import decode
from beam_partition.known_keys.placeholders import check_released_types
from beam_partition.known_keys.shapes import Shapes
from beam_partition.strategies.releases import KeyState

# An encoded key, and its count or weight, or None if the rule publishes neither.
Released = tuple[bytes, Any]


def released_of(state: KeyState, names: pa.LargeBinaryArray) -> list[Released]:
    """The released keys of a shard. `names` has the encoding of each key in `state`."""
    keys = np.flatnonzero(state.released)
    numbers = state.memory["value"][keys].tolist() if "value" in state.memory else [None] * len(keys)
    return list(zip(names.take(keys).to_pylist(), numbers, strict=True))


def published_form(released: Iterable[Released], known_types: Shapes = frozenset()) -> list[Any]:
    """Decoded keys, or (key, number) pairs, in an order that depends on the keys alone.

    With `known_types`, a released key of a type that no known key has is an InputError.
    """
    ordered = sorted(released)
    check_released_types([name for name, _ in ordered], known_types)
    return [decode(name) if number is None else (decode(name), number) for name, number in ordered]
