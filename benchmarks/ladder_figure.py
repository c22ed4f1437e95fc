"""Draws the picture in docs/how-it-works.md: the chance of release under three rules, at (1, 1e-5).

python -m benchmarks.ladder_figure docs/figures/ladder.png
"""

from __future__ import annotations

import argparse
import math

from matplotlib.figure import Figure

from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan

RULES = {
    "Gaussian noise and a threshold": "weighted-gaussian",
    "SNAPS": "weighted-snaps",
    "the ladder": "weighted-ladder",
}
PANELS = {1: "each user holds 1 key", 100: "each user holds 100 keys"}  # By the keys of a user.
_MOST_WEIGHT = 35  # Every rule is as good as certain by this total.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output")
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (keys, title) in zip(figure.subplots(1, len(PANELS), sharey=True), PANELS.items(), strict=True):
        weight = 1 / math.sqrt(keys)
        users = range(round(_MOST_WEIGHT / weight))
        for (label, strategy), style in zip(RULES.items(), (":", "--", "-"), strict=True):
            rule = make_plan(DpBudget(1, 1e-5), strategy, max(PANELS)).branches[0][0].release
            axes.plot(users, [rule.chance_from_equal_users(n, weight, 0) for n in users], style, label=label)
        axes.set(title=title, xlabel="users who hold the key")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("chance of release")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(parser.parse_args().output, dpi=110)


if __name__ == "__main__":
    main()
