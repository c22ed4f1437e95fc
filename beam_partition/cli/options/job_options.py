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
    privacy.add_argument("--min-users", type=int, metavar="N", help="never release a key with fewer users")
    privacy.add_argument(
        "--known-keys",
        action="append",
        metavar="FILE",
        help="keys that always come out, such as an earlier output; they must be public",
    )
    parser.refuse_a_second_file("--known-keys")
    privacy.add_argument(
        "--estimate-coverage",
        action="store_true",
        help="spend a little on the share of (user, key) pairs that the released keys cover",
    )
    privacy.add_argument(
        "--rounds", type=int, metavar="N", help="auto's passes over the data: more release more keys"
    )
    add_total_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--output", required=True, metavar="FILE", help="ends in .txt, .csv, .jsonl or .parquet")
    add(
        "--report",
        metavar="FILE",
        help="explain the guarantee here: as JSON if it ends in .json, else as text",
    )
    add("--overwrite", action="store_true", help="replace existing output")
    add("--raw-csv", action="store_true", help="do not guard .csv keys that a spreadsheet would run")
    add("--output-shards", type=int, metavar="N", help="write N files, for a result too large for one worker")
    add = parser.add_argument_group("running").add_argument
    add("--num-shards", type=int, metavar="N", help="how many shards the job divides users and keys into")
    add(
        "--insecure-seed",
        type=int,
        metavar="N",
        help="fix the randomness for a test; the output is NOT private",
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
