"""Release the keys that enough users share, with differential privacy."""

from __future__ import annotations

import argparse

import beam_partition as bp
from beam_partition.cli import console
from beam_partition.cli.jobs import job, launch
from beam_partition.cli.options.job_options import add_job_options, transform_arguments
from beam_partition.cli.options.parser import Parser


def add_arguments(parser: Parser) -> None:
    add = add_job_options(parser).add_argument
    add("--strategy", metavar="NAME", help=f"one of {', '.join(bp.STRATEGIES)} (default: auto)")
    add("--curve", metavar="NAME", help="of a SNAPS strategy: continuous (default) or the paper's staircase")


def run(args: argparse.Namespace) -> None:
    arguments = transform_arguments(args, "strategy", "curve")
    console.say(launch.run(job.Job.of(args, arguments), args)[0])
