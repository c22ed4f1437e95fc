"""The options that `select` and `count` share: input, budget, output and sharding."""

from __future__ import annotations

import argparse
from typing import Any

from beam_partition.cli.options.budget_options import (
    add_budget_options,
    add_total_options,
    run_budget_arguments,
)
from beam_partition.cli.options.input_options import INPUT_USAGE, add_input_options
from beam_partition.cli.options.parser import Parser


def add_job_options(parser: Parser) -> argparse._ArgumentGroup:
    """Add what `select` and `count` share, and return the privacy group for a command to add to."""
    parser.usage = f"%(prog)s {INPUT_USAGE} --epsilon E --delta D --output FILE [options]"
    add_input_options(parser)
    privacy = add_budget_options(parser)
    privacy.add_argument(
        "--min-users",
        type=int,
        metavar="N",
        help="never release a key that fewer than N users hold, unless it is a known key",
    )
    privacy.add_argument(
        "--known-keys",
        action="append",
        metavar="FILE",
        help="a file of keys that are already public, such as an earlier output; they are always released, "
        "and get no protection",
    )
    parser.refuse_a_second_file("--known-keys")
    privacy.add_argument(
        "--estimate-coverage",
        action="store_true",
        help="spend a little of the budget to estimate what share of the (user, key) pairs have a released "
        "key",
    )
    privacy.add_argument(
        "--rounds",
        type=int,
        metavar="N",
        help="the most passes over the data that --strategy auto may make; more passes take longer, and "
        "tend to release more keys (default: 12)",
    )
    add_total_options(parser)
    add = parser.add_argument_group("output").add_argument
    add(
        "--output",
        required=True,
        metavar="FILE",
        help="where to write the released keys; the name must end in .txt, .csv, .jsonl or .parquet",
    )
    add(
        "--report",
        metavar="FILE",
        help="also write a report of what was read, the privacy guarantee and the accuracy: as JSON if "
        "FILE ends in .json, and otherwise as text",
    )
    add("--overwrite", action="store_true", help="replace output files that already exist")
    add(
        "--raw-csv",
        action="store_true",
        help="in .csv output, do not escape keys that a spreadsheet would run as formulas",
    )
    add(
        "--output-shards",
        type=int,
        metavar="N",
        help="split the output into N files, for a result that is too large for one worker",
    )
    add = parser.add_argument_group("running").add_argument
    add(
        "--num-shards",
        type=int,
        metavar="N",
        help="divide the users, and the keys, into N parts for the work; it never changes the result",
    )
    add(
        "--insecure-seed",
        type=int,
        metavar="N",
        help="fix the random choices, for a test; the output is then NOT private",
    )
    parser.accept_beam_options()
    return privacy


def transform_arguments(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """A transform's keyword arguments: the budget, and whichever shared options and `names` are set."""
    names = (
        "max_partitions_per_user",
        "min_users",
        "rounds",
        "estimate_coverage",
        "num_shards",
        "insecure_seed",
        *names,
    )
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    return {**run_budget_arguments(args), **given}
