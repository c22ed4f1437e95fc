"""Release the keys that enough users share, each with a noisy count of its users, from one budget."""

from __future__ import annotations

import argparse

from beam_partition.cli import console, job
from beam_partition.cli.options.job_options import add_job_options, transform_arguments
from beam_partition.cli.options.parser import Parser
from beam_partition.plurals import several


def add_arguments(parser: Parser) -> None:
    add = add_job_options(parser).add_argument
    help = "auto selects keys and then counts them; one-pass (default) suits only users with one key each"
    add("--strategy", metavar="NAME", help=help)
    add("--count-share", type=float, metavar="S", help="the share of the budget that auto spends on counts")


def run(args: argparse.Namespace) -> None:
    counting = job.Job.of(args, transform_arguments(args, "strategy", "count_share"), is_counted=True)
    sentences, selection = [job.run(counting, args)], counting.selection
    if selection.plan.follow_up is None:
        sentences.append(
            f"Each count is within {selection.options['max_error']} of the key's users, after "
            f"keeping at most {several(selection.plan.max_partitions_per_user, 'key')} of each user."
        )
    if args.strategy is None and args.max_partitions_per_user is None:
        sentences.append("If users have several keys, --strategy auto gives more keys and better counts.")
    console.say(" ".join(sentences))
