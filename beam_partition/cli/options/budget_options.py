"""The options that give a budget, and the strategies to set side by side."""

from __future__ import annotations

import argparse
from typing import Any

import beam_partition as bp
from beam_partition.cli.options.parser import Parser, comma_separated


def add_budget_options(parser: Parser) -> argparse._ArgumentGroup:
    """Add the budget and the cap, and return their group for a command to add to."""
    group = parser.add_argument_group("privacy")
    add = group.add_argument
    add("--epsilon", type=float, metavar="E", help="the privacy loss; 1 is a common choice")
    add("--delta", type=float, required=True, metavar="D", help="keep it well below 1 / the number of users")
    add("--alpha", type=float, metavar="A", help="take E and D as a Renyi budget of this order")
    add("--rho", type=float, metavar="R", help="in place of --epsilon: take R and D as a zCDP budget")
    add_cap_option(group)
    return group


def add_cap_option(group: argparse._ArgumentGroup) -> None:
    help = "the most keys that one user adds to, if you fix it"
    group.add_argument("--max-partitions-per-user", type=int, metavar="N", help=help)


def add_strategies_option(group: argparse._ArgumentGroup) -> None:
    help = f"any of {', '.join(bp.STRATEGIES)} (default: all, and a few in a chart)"
    group.add_argument("--strategy", nargs="+", action="extend", metavar="NAME", help=help)


def budget_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The budget as a transform's keyword arguments."""
    if args.rho is not None:
        if args.epsilon is not None or args.alpha is not None:
            raise ValueError("--rho is a whole budget with --delta: leave out --epsilon and --alpha")
        return {"epsilon": None, "delta": None, "budget": bp.ZcdpBudget(args.rho, args.delta)}
    if args.epsilon is None:
        raise ValueError("the following arguments are required: --epsilon, or --rho for a zCDP budget")
    if args.alpha is None:
        return {"epsilon": args.epsilon, "delta": args.delta, "budget": None}
    return {"epsilon": None, "delta": None, "budget": bp.RenyiBudget(args.alpha, args.epsilon, args.delta)}


def budget_in_words(args: argparse.Namespace) -> str:
    if args.rho is not None:
        return f"zCDP rho {args.rho:g}, delta {args.delta:g}"
    order = "" if args.alpha is None else f"Renyi alpha {args.alpha:g}, "
    return f"{order}epsilon {args.epsilon:g}, delta {args.delta:g}"


def chosen_strategies(args: argparse.Namespace) -> tuple[str, ...]:
    """The distinct names that --strategy lists, in order, or all strategies if it was not given."""
    return tuple(dict.fromkeys(comma_separated(args.strategy))) or bp.STRATEGIES
