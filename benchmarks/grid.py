"""Keys released by `auto` and by `weighted-ladder`, over shapes of data and budgets.

python -m benchmarks.grid [COMMIT] [--runs 5] [--seed 1]

With a commit, each cell also ends in `auto` as it was there. The command fails if, beyond chance, `auto` is
over 10% below the ladder or over 2% below the earlier one.
"""

from __future__ import annotations

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from beam_partition.engine.one_block import run_block
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
from beam_partition.strategies.plan import Plan
from benchmarks.datasets import SHAPES, as_block
from benchmarks.processes import check_out

BUDGETS = [(epsilon, delta) for epsilon in (0.1, 1, 3, 8) for delta in (1e-10, 1e-5)]
_SMALL_DATA = 100_000  # Pairs. Smaller data gets up to four times the runs, since its counts vary more.
# The least share of each baseline's keys that `auto` must release.
_SHARE_OF_EARLIER = 0.98
_SHARE_OF_LADDER = 0.9
# This script runs in the earlier commit, so it uses only the public API, which that shares with this one.
_EARLIER = """
import json, pickle, sys, beam_partition as bp
table, budgets, runs = pickle.load(sys.stdin.buffer)
counts = [[len(bp.select_partitions(table, *b, insecure_seed=s)) for s in range(runs)] for b in budgets]
print(json.dumps(counts))
"""


def released_counts(plan: Plan, block: Block, runs: int) -> np.ndarray:
    """The number of keys released in each of `runs` seeded runs."""
    return np.array([run_block(plan, block, Secret.draw(seed)).released.sum() for seed in range(runs)])


def falls_short(counts: np.ndarray, baseline: np.ndarray, factor: float) -> bool:
    """Whether the mean count is over three standard errors below `factor` times the baseline's."""
    error = np.sqrt((counts.var(ddof=1) + factor**2 * baseline.var(ddof=1)) / len(counts))
    return bool(counts.mean() < factor * baseline.mean() - 3 * error)


def row(name: str, seed: int, runs: int, checkout: Path | None) -> list[str]:
    """The table's cells for one shape of data, one for each budget."""
    block = as_block(table := SHAPES[name](seed))
    runs *= min(4, 1 + _SMALL_DATA // len(block.keys))
    if checkout:
        asked = pickle.dumps((table, BUDGETS, runs))
        earlier = json.loads(
            subprocess.check_output([sys.executable, "-c", _EARLIER], input=asked, cwd=checkout)
        )
    cells = []
    for number, budget in enumerate(BUDGETS):
        plans = (make_plan(DpBudget(*budget), strategy) for strategy in ("auto", "weighted-ladder"))
        now, ladder = (released_counts(plan, block, runs) for plan in plans)
        baselines = [(ladder, _SHARE_OF_LADDER)]
        if checkout:
            baselines.append((np.array(earlier[number]), _SHARE_OF_EARLIER))
        means = " / ".join(f"{each.mean():,.0f}" for each in (now, *(counts for counts, _ in baselines)))
        is_short = any(falls_short(now, *baseline) for baseline in baselines)
        cells.append(f"{means} (short)" if is_short else means)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", nargs="?")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1, help="of the data; the constants were tuned on others")
    args = parser.parse_args()
    print("| data |", " | ".join(f"{epsilon:g}, {delta:g}" for epsilon, delta in BUDGETS), "|")
    print("|---|" + "---:|" * len(BUDGETS))
    failed = False
    with tempfile.TemporaryDirectory() as folder:
        checkout = Path(folder) if args.commit else None
        if checkout:
            check_out(args.commit, checkout)
        for name in SHAPES:
            line = " | ".join(row(name, args.seed, args.runs, checkout))
            print(f"| {name} | {line} |", flush=True)
            failed |= "short" in line
    sys.exit(failed)


if __name__ == "__main__":
    main()
