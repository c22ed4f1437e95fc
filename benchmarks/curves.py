"""Prints the CPU time to build each release curve, and the weight at which it reaches 1/2.

python -m benchmarks.curves
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.curves.curve import ReleaseCurve
from beam_partition.privacy.curves.optimal import optimal_curve
from beam_partition.privacy.curves.snaps import snaps_curve
from beam_partition.privacy.curves.staircase import staircase_for

BUILDERS: dict[str, Callable[[float, float, int], ReleaseCurve]] = {
    "SNAPS, r = 2": snaps_curve,
    "SNAPS, r = 1": lambda epsilon, delta, cap: snaps_curve(epsilon, delta, cap, r=1),
    "optimal": lambda epsilon, delta, cap: optimal_curve(DpBudget(epsilon, delta), cap),
    "staircase": lambda epsilon, delta, cap: staircase_for(DpBudget(epsilon, delta), cap),
}
CASES = [  # The curve, epsilon, delta, and the cap on a user's keys.
    ("SNAPS, r = 2", 1, 1e-5, 100),
    ("SNAPS, r = 2", 1, 1e-5, 10_000),
    ("SNAPS, r = 2", 0.01, 1e-15, 100_000),
    ("SNAPS, r = 2", 20, 1e-2, 100),
    ("SNAPS, r = 1", 1, 1e-5, 100),
    ("optimal", 1, 1e-5, 1),
    ("optimal", 1, 1e-5, 100),
    ("optimal", 0.01, 1e-15, 1000),
    ("staircase", 1, 1e-5, 100),
]


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    print("| curve | ε | δ | cap | weight for 1/2 | CPU seconds |\n|---|---|---|---|---|---|")
    for name, epsilon, delta, cap in CASES:
        started = time.process_time()
        curve = BUILDERS[name](epsilon, delta, cap)
        seconds = time.process_time() - started
        print(f"| {name} | {epsilon:g} | {delta:g} | {cap:,} | {curve.weight_at(0.5):,.2f} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
