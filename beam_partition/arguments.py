"""Checks on arguments. Each returns the plain Python value, or raises a ValueError that names the argument.

Callers keep what is returned: a NumPy float32 would drag later arithmetic down to single precision.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

# The most keys that a user may keep. A round figure, which bounds the memory that one user takes. Lemma 10 of
# docs/proofs/follow-up.md assumes it.
MAX_CAP = 100_000


def as_number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float from `low` to `high`, both included. Text, booleans and NaN are refused."""
    number = _float_or_nan(value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return number


def as_order(alpha: object) -> float:
    """A Rényi order: above 1, and possibly infinite."""
    number = _float_or_nan(alpha)
    if not number > 1:
        raise ValueError(f"alpha must be a number above 1, got {alpha!r}")
    return number


def as_integer(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int from `low` to `high`, both included. Floats and booleans are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, got {value!r}")
    return int(value)


def as_cap(max_partitions_per_user: object) -> int:
    return as_integer("max_partitions_per_user", max_partitions_per_user, 1, MAX_CAP)


def as_min_users(min_users: object) -> int:
    return as_integer("min_users", min_users, 1, 1_000_000)


def as_seed(insecure_seed: object) -> int | None:
    """A seed, or None for fresh randomness. False is refused: as the seed 0 it would void all privacy."""
    return None if insecure_seed is None else as_integer("insecure_seed", insecure_seed, 0, 2**64)


def as_flag(name: str, value: object) -> bool:
    """`value` as a bool, from True, False, 1, 0 or None. Text is refused, since "false" is truthy."""
    if value is None or (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        return bool(value)
    raise ValueError(f"{name} must be True or False, got {value!r}")


def as_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """The entry of `choices` that equals `value`: a plain str, even if `value` is of a subclass."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; the choices are: {', '.join(choices)}")
    return choices[choices.index(value)]


def _float_or_nan(value: object) -> float:
    """NaN for whatever is not a real number, so that it fails every range check."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        return math.nan
    try:
        return float(value)
    except (OverflowError, ValueError):
        return math.nan
