"""How well `auto` picks its branch on real tables, and how often its intervals hold the true counts.

python -m benchmarks.real_tables choice TABLE... [--runs 20]
python -m benchmarks.real_tables intervals TABLE... [--runs 5]

A TABLE is FILE.parquet:USER:KEY, where KEY is one or more columns with commas between, or `text` for the
whitespace tokens of that column. Delta is 1e-5. The command fails if a row falls short of its target.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import beam_partition as bp
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
from benchmarks.datasets import as_block, tokens
from benchmarks.grid import released_counts
from benchmarks.search import mean_released

_DELTA = 1e-5
_LEAST_KEYS = 100  # With fewer, chance outweighs the choice.
_TOP = 20

Row = tuple[list[str], bool]  # Its cells, and whether it meets the targets.


def pairs_of(table: str) -> pa.Table:
    """The distinct (user, key) pairs."""
    return rows_of(table).group_by(["user", "key"], use_threads=False).aggregate([])


def rows_of(table: str) -> pa.Table:
    path, user, key = table.rsplit(":", 2)
    if key == "text":
        return tokens(path)
    whole = pq.read_table(path)
    parts = (whole[name].cast(pa.string()) for name in key.split(","))
    keys = pc.binary_join_element_wise(*parts, "\t", null_handling="replace")
    return pa.table({"user": whole[user], "key": keys})


def choice(pairs: pa.Table, epsilon: float, runs: int) -> Row:
    """`auto` against the best of its own branches and `weighted-ladder`."""
    block, plan = as_block(pairs), make_plan(DpBudget(epsilon, _DELTA))
    (ladder,) = make_plan(DpBudget(epsilon, _DELTA), "weighted-ladder").branches
    # One run of each finds the contenders. They get fresh seeds, so that a lucky run does not count.
    ranked = sorted((*plan.branches, ladder), key=lambda branch: -mean_released(branch, block, range(1)))
    best = max(mean_released(branch, block, range(runs, 2 * runs)) for branch in ranked[:5])
    counts = released_counts(plan, block, runs)
    share, poor = counts.mean() / max(best, 1), int((counts < 0.8 * best).sum())
    cells = [f"{counts.mean():,.0f}", f"{counts.min():,}", f"{best:,.0f}", f"{share:.3f}", str(poor)]
    return cells, best < _LEAST_KEYS or share >= 0.93 and poor <= runs / 20


def intervals(pairs: pa.Table, epsilon: float, runs: int) -> Row:
    """The shares of true counts within their 95% intervals, and the median width over that of noise alone."""
    truth = dict(zip(*(part.to_pylist() for part in pc.value_counts(pairs["key"]).flatten()), strict=True))
    figures = []
    for seed in range(runs):
        counts = bp.count_partitions(pairs, epsilon, _DELTA, strategy="auto", insecure_seed=seed)
        keys = sorted(counts, key=truth.__getitem__, reverse=True)
        if not keys:
            continue
        lows, highs = np.array(counts.summary.intervals(counts[key] for key in keys)).reshape(-1, 2).T
        true = np.array([truth[key] for key in keys])
        holds, noise = (lows <= true) & (true <= highs), 2 * counts.summary.error_bound(0.95)
        figures.append((len(keys), holds.mean(), holds[:_TOP].mean(), np.median(highs - lows) / noise))
    released, held, held_at_top, width = np.mean(figures, axis=0)
    cells = [f"{released:,.0f}", f"{held:.1%}", f"{held_at_top:.0%}", f"{width:.2f}"]
    return cells, bool(held >= 0.93 and held_at_top >= 0.85 and width <= 1.5)


_CHECKS = {
    "choice": (choice, 20, ["`auto`", "worst run", "best", "share", "runs under 0.8"]),
    "intervals": (intervals, 5, ["keys", "held", f"held of the top {_TOP}", "width"]),
}


def _rows(args: argparse.Namespace) -> Iterator[Row]:
    measure, runs, _ = _CHECKS[args.check]
    for table in args.tables:
        pairs, name = pairs_of(table), f"{Path(table).name.partition('.')[0]}: {table.rpartition(':')[2]}"
        for epsilon in args.epsilon:
            cells, is_met = measure(pairs, epsilon, args.runs or runs)
            yield [name, f"{epsilon:g}", *cells], is_met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=_CHECKS)
    parser.add_argument("tables", nargs="+")
    parser.add_argument("--epsilon", type=float, nargs="+", default=[0.5, 1, 3])
    parser.add_argument("--runs", type=int)
    args = parser.parse_args()
    headings = _CHECKS[args.check][2]
    print("| data | ε |", " | ".join(headings), "|\n|---|" + "---:|" * (len(headings) + 1))
    failed = False
    for cells, is_met in _rows(args):
        print("|", " | ".join(cells) + " (short)" * (not is_met), "|", flush=True)
        failed |= not is_met
    sys.exit(failed)


if __name__ == "__main__":
    main()
