"""Where the constants of counting with `auto` come from. Only generated data is used.

python -m benchmarks.search_counts

For each value of each constant it prints keys, and counts within 25% and 10% of the truth, as geometric
means over shapes and budgets, against the values in use.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from beam_partition.engine.one_block import run_with_follow_up
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.auto import branches, forecast
from beam_partition.strategies.catalog import make_count_plan
from beam_partition.strategies.counts import counting
from benchmarks.datasets import SHAPES, as_block, table, zipf

_BUDGETS = (DpBudget(1, 1e-5), DpBudget(4, 1e-8))
_SHAPES = SHAPES | {
    "two keys a user": zipf(50_000, 2, 0, 1.0, 50_000),
    "one or two keys": zipf(50_000, 1.5, 0.4, 1.0, 50_000),
    "table: 8 plans": table(20_000, 1.3, 0.5, [8], 1.0),
    "table: 60 shops": table(10_000, 2, 0.6, [60], 1.0),
    "table: 300 towns": table(30_000, 1.1, 0.35, [300], 1.2),
}
_TOLERANCES = (0.25, 0.1)
_PAIRS_A_RUN = 200_000  # Smaller data gets more runs, since its results vary more.
_VALUES = {
    "ladder": (0.25, 0.4, 0.5),
    "accumulating": (0.2, 0.3, 0.4),
    "for_few_users": (0.2, 0.3, 0.4),
    "BIAS_WEIGHT": (1.0, 2.0, 3.0),
    "MOST_NOISE": (0.2, 0.3, 0.5),
    "TOLERABLE_BIAS": (0.025, 0.05, 0.1, 0.2),
    "ONE_PASS_BONUS": (1.0, 1.4, 2.0),
}


@contextlib.contextmanager
def _with_constant(name: str, value: float) -> Iterator[None]:
    if hasattr(branches.COUNT_SHARES, name):
        patch: Any = mock.patch.object(
            branches, "COUNT_SHARES", dataclasses.replace(branches.COUNT_SHARES, **{name: value})
        )
    else:
        patch = mock.patch.object(counting if hasattr(counting, name) else forecast, name, value)
    with patch:
        yield


@functools.cache
def _block(shape: str) -> Block:
    return as_block(_SHAPES[shape](0))


def figures() -> np.ndarray:
    """A row for each budget and shape."""
    rows = []
    for plan in (make_count_plan(budget, strategy="auto") for budget in _BUDGETS):
        for block in map(_block, _SHAPES):
            truth, runs = np.bincount(block.keys, minlength=block.key_count), []
            for seed in range(min(12, 1 + _PAIRS_A_RUN // len(block.keys))):
                state, _ = run_with_follow_up(plan, block, Secret.draw(seed))
                errors = np.abs(state.memory["value"] / truth - 1)[state.released]
                runs.append([len(errors), *((errors <= tolerance).sum() for tolerance in _TOLERANCES)])
            rows.append(np.mean(runs, axis=0))
    return np.array(rows)


def main() -> None:
    in_use = figures()
    print("| constant | value | keys | within 25% | within 10% |\n|---|---:|---:|---:|---:|")
    for name, values in _VALUES.items():
        for value in values:
            with _with_constant(name, value):
                changes = np.exp(np.log((figures() + 5) / (in_use + 5)).mean(axis=0)) - 1
            print(
                f"| {name} | {value} |", " | ".join(f"{change:+.1%}" for change in changes), "|", flush=True
            )


if __name__ == "__main__":
    main()
