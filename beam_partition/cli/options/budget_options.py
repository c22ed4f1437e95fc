"""The options that give a budget, and the strategies to set side by side."""

from __future__ import annotations

import argparse
import re
from typing import Any

import beam_partition as bp
from beam_partition.arguments import as_number
from beam_partition.cli.options.parser import Parser, comma_separated


def add_budget_options(parser: Parser) -> argparse._ArgumentGroup:
    """Add the budget and the cap, and return their group for a command to add to."""
    group = parser.add_argument_group("privacy")
    add = group.add_argument
    add(
        "--epsilon",
        type=float,
        metavar="E",
        help="the privacy loss: lower is more private and releases fewer keys; 1 is a common choice",
    )
    add(
        "--delta",
        type=float,
        required=True,
        metavar="D",
        help="the chance that the bound from epsilon fails; keep it well below 1 / the number of users",
    )
    add(
        "--alpha",
        type=float,
        metavar="A",
        help="treat --epsilon and --delta as a Renyi differential privacy budget of order A",
    )
    add(
        "--rho",
        type=float,
        metavar="R",
        help="in place of --epsilon: treat R and --delta as a zCDP (zero-concentrated differential "
        "privacy) budget",
    )
    add_cap_option(group)
    return group


def add_total_options(parser: Parser) -> None:
    """Add the options by which a run takes only a part of the budget."""
    add = parser.add_argument_group("one budget for several runs").add_argument
    add("--share", type=float, metavar="S", help="spend only this fraction of the budget, such as 0.25")
    add(
        "--period",
        metavar="N/T",
        help="this is run N in a series of T runs that share the budget, such as 3/12: spend only this "
        "run's part",
    )
    add(
        "--ledger",
        metavar="PATH",
        help="record in this file how much of the budget each run spends, and refuse a run that would "
        "overspend",
    )


def add_cap_option(group: argparse._ArgumentGroup) -> None:
    help = "the cap: the most keys that one user may contribute to (default: each strategy has its own)"
    group.add_argument("--max-partitions-per-user", type=int, metavar="N", help=help)


def add_strategies_option(group: argparse._ArgumentGroup) -> None:
    help = (
        f"the methods of choosing keys to try: any of {', '.join(bp.STRATEGIES)}; "
        "snaps stands for Smooth Norm-Aware Partition Selection "
        "(default: all, but only a few in a chart, or in `plan` with several budgets)"
    )
    group.add_argument("--strategy", nargs="+", action="extend", metavar="NAME", help=help)


def budget_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The budget as a transform's keyword arguments."""
    if args.rho is not None:
        if args.epsilon is not None or args.alpha is not None:
            raise ValueError(
                "--rho and --delta already make a complete budget: leave out --epsilon and --alpha"
            )
        return {"epsilon": None, "delta": None, "budget": bp.ZcdpBudget(args.rho, args.delta)}
    if args.epsilon is None:
        raise ValueError("the following arguments are required: --epsilon, or --rho for a zCDP budget")
    if args.alpha is None:
        return {"epsilon": args.epsilon, "delta": args.delta, "budget": None}
    return {"epsilon": None, "delta": None, "budget": bp.RenyiBudget(args.alpha, args.epsilon, args.delta)}


def run_budget_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """`budget_arguments` for the part of the budget that `add_total_options` ask for."""
    whole = budget_arguments(args)
    if (args.share, args.period, args.ledger) == (None, None, None):
        return whole
    reach_buckets_as_beam_would(args)
    if args.period is None:
        total = bp.SharedBudget(**whole, ledger=args.ledger)
        share = total.share(as_number("--share", 1 if args.share is None else args.share, 1e-4, 1))
    elif args.share is not None:
        raise ValueError("give --share or --period, but not both")
    elif found := re.fullmatch(r"\s*([0-9]+)\s*/\s*([0-9]+)\s*", args.period):
        share = bp.PeriodicBudget(**whole, periods=int(found[2]), ledger=args.ledger).period(int(found[1]))
    else:
        raise ValueError(
            f"--period takes this period's number and the number of periods, as in 3/12, got {args.period!r}"
        )
    return {"epsilon": None, "delta": None, "budget": share}


def reach_buckets_as_beam_would(args: argparse.Namespace) -> None:
    """Lets options such as --s3_endpoint_url apply to the ledger, which is read before a pipeline exists."""
    if args.beam_options and "://" in (args.ledger or ""):
        from apache_beam.io.filesystems import FileSystems
        from apache_beam.options.pipeline_options import PipelineOptions

        FileSystems.set_options(PipelineOptions(args.beam_options))


def budget_in_words(args: argparse.Namespace) -> str:
    if getattr(args, "period", None):
        return f"period {args.period} of a series with {_whole_in_words(args)}"
    share = getattr(args, "share", None)
    return (f"{share:g} of " if share else "") + _whole_in_words(args)


def _whole_in_words(args: argparse.Namespace) -> str:
    if args.rho is not None:
        return f"zCDP rho {args.rho:g}, delta {args.delta:g}"
    order = "" if args.alpha is None else f"Renyi alpha {args.alpha:g}, "
    return f"{order}epsilon {args.epsilon:g}, delta {args.delta:g}"


def chosen_strategies(args: argparse.Namespace) -> tuple[str, ...]:
    """The distinct names that --strategy lists, in order, or all strategies if it was not given."""
    return tuple(dict.fromkeys(comma_separated(args.strategy))) or bp.STRATEGIES
