"""What releasing counts costs in keys, as a Markdown table: python -m benchmarks.count_costs"""

from __future__ import annotations

import argparse
import math

from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.curves.optimal import optimal_curve
from beam_partition.privacy.curves.snaps import snaps_curve
from beam_partition.privacy.noise.count_noise import count_noise
from beam_partition.privacy.noise.gaussian import analytic_sigma, gaussian_threshold

HEADER = ("keys per user", "with counts", "π*", "SNAPS", "Gaussian", "count error: 95%", "at most")


def cost_row(budget: DpBudget, cap: int) -> tuple[int, ...]:
    """Users needed for an even chance when each of them holds `cap` keys, and the error of the count."""
    noise = count_noise(budget, cap)
    sigma = analytic_sigma(budget.epsilon, budget.delta / 2)
    snaps = snaps_curve(budget.epsilon, budget.delta, cap)
    return (
        cap,
        noise.threshold,
        math.ceil(optimal_curve(budget, cap).weight_at(0.5)),
        math.ceil(snaps.weight_at(0.5) * math.sqrt(cap)),
        math.ceil(gaussian_threshold(sigma, budget.delta / 2, cap) * math.sqrt(cap)),
        noise.error_bound(0.95),
        noise.max_error,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the users that a key needs, with and without counts.")
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--delta", type=float, default=1e-5)
    parser.add_argument("--caps", type=int, nargs="+", default=[1, 3, 10, 100, 1000])
    options = parser.parse_args()
    print("|", " | ".join(HEADER), "|")
    print("|---:" * len(HEADER) + "|")
    for cap in options.caps:
        row = cost_row(DpBudget(options.epsilon, options.delta), cap)
        print("|", " | ".join(f"{value:,}" for value in row), "|")


if __name__ == "__main__":
    main()
