"""Release the keys that enough users hold, with differential privacy.

A key is a value that you want to publish, such as a search query. The choice is random: a key that many users
hold is almost sure to be written to the output, and a key that one user holds is almost sure not to be.
"""

from __future__ import annotations

import argparse

import beam_partition as bp
from beam_partition.cli import console
from beam_partition.cli.jobs import job, launch
from beam_partition.cli.options.job_options import add_job_options, transform_arguments
from beam_partition.cli.options.parser import Parser


def add_arguments(parser: Parser) -> None:
    add = add_job_options(parser).add_argument
    add(
        "--strategy",
        metavar="NAME",
        help=f"the method of choosing keys: one of {', '.join(bp.STRATEGIES)} "
        "(default: auto, which adapts to the data)",
    )
    add(
        "--curve",
        metavar="NAME",
        help="the form of the SNAPS (Smooth Norm-Aware Partition Selection) curve, which sets a key's "
        "chance of release: continuous (default), or staircase, as in the SNAPS paper; staircase "
        "works only with weighted-snaps, sips-snaps and greedy-snaps",
    )


def run(args: argparse.Namespace) -> None:
    arguments = transform_arguments(args, "strategy", "curve")
    console.say(launch.run(job.Job.of(args, arguments), args)[0])
