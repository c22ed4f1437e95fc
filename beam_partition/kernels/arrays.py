"""Array types, and exact sums over runs and groups.

A *run* is a stretch of adjacent entries, such as one user's keys. A *group* is the entries with one label.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from beam_partition.privacy.array_types import Floats as Floats
from beam_partition.privacy.array_types import Integers as Integers

Bools = NDArray[np.bool_]
Words = NDArray[np.uint64]  # Shape (n, 2): 128 bits for each of n items, such as their ids or random draws.


def run_starts(sizes: Integers) -> Integers:
    """Where each run begins, when runs of these sizes lie end to end."""
    return np.cumsum(sizes, dtype=np.intp) - sizes


def run_sums(values: Integers | Bools, sizes: Integers) -> Integers:
    """The exact sum of each run. No run may be empty."""
    return np.add.reduceat(values, run_starts(sizes), dtype=np.int64)


def group_sums(groups: Integers, values: Integers, count: int) -> Integers:
    """The exact sum of each of `count` groups, where `values[i]` belongs to the group `groups[i]`."""
    sums = np.zeros(count, np.int64)
    # `add.at` is 30 times slower unless both arrays share one dtype object. An unpickled array has its own.
    np.add.at(sums, groups, np.asarray(values, np.int64))
    return sums


def narrowed(numbers: Integers, largest: int) -> Integers:
    """`numbers` in the smallest unsigned type that holds `largest`, as a shuffle copies each byte often."""
    return numbers.astype(np.min_scalar_type(largest))
