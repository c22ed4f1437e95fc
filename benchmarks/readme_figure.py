"""Draws the README's chart: the words that each strategy releases from IMDb's reviews, by epsilon.

python -m benchmarks.readme_figure imdb.parquet docs/figures/imdb.png

Each point is one seeded run at a delta of 1e-5.
"""

from __future__ import annotations

import argparse

import beam_partition as bp
from beam_partition.cli import charts
from benchmarks.datasets import tokens

EPSILONS = (0.25, 0.5, 1, 2, 4)
LINES = {
    "auto, our default": "auto",
    "the paper's best (mad2r-snaps)": "mad2r-snaps",
    "Gaussian noise and a threshold": "weighted-gaussian",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text")
    parser.add_argument("output")
    args = parser.parse_args()
    table = tokens(args.text)
    lines = {
        label: [
            len(bp.select_partitions(table, each, 1e-5, strategy=name, insecure_seed=0)) for each in EPSILONS
        ]
        for label, name in LINES.items()
    }
    title, axis = "Words released from 50,000 IMDb reviews", "epsilon (lower is more private)"
    charts.save(args.output, title, axis, EPSILONS, [[charts.Panel("", lines)]])


if __name__ == "__main__":
    main()
