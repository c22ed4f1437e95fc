"""Test beam-partition's own strategies for privacy leaks. It reads none of your data.

It runs each strategy many times on two generated data sets that differ in one user, and tries to tell the
outputs apart. That gives a number which the true epsilon must be at least. A number above the promised
epsilon shows a leak, and a lower one proves nothing.

Such sampling finds leaks only at a high delta. So auto and a few others are also checked at a realistic
delta (--rare-delta), by exact sums and by importance sampling. Counts, the choice of their cap and the
coverage estimate are checked for having enough noise. `series` tries to spend a period of a budget twice.
"""

from __future__ import annotations

import argparse

from beam_partition.arguments import as_integer, as_number
from beam_partition.audit import rare_events
from beam_partition.audit.attack import audit, claim_of
from beam_partition.audit.series import audit_series
from beam_partition.cli import console, failures
from beam_partition.cli.options.parser import Parser
from beam_partition.cli.progress import Progress
from beam_partition.cli.tables import aligned
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, ZcdpBudget
from beam_partition.strategies.catalog import STRATEGIES, can_keep_zcdp, make_count_plan, make_plan
from beam_partition.strategies.plan import Plan

# What can be audited beside the strategies of `select`. `_plan` says what each name stands for.
_COUNTS = ("count", "count-auto", "count-known", "count-auto-known")
_SERIES = "series"
_SUBJECTS = (*STRATEGIES, *_COUNTS, _SERIES)
_TRIALS = 50_000  # The default. The tests' deliberate faults show within this many runs.


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "--strategy",
        nargs="+",
        action="extend",
        choices=_SUBJECTS,
        metavar="NAME",
        help="what to test: any strategy of `select`; count (one-pass counts); count-auto; count-known and "
        "count-auto-known (those two with known keys); or series (releases over time) (default: all)",
    )
    loss = parser.add_mutually_exclusive_group()
    loss.add_argument("--epsilon", type=float, default=1.0, help="the epsilon to test (default: %(default)s)")
    loss.add_argument(
        "--rho",
        type=float,
        help="in place of --epsilon: test a zCDP (zero-concentrated differential privacy) budget, which is "
        "converted to an epsilon at twice --delta",
    )
    parser.add_argument(
        "--delta",
        type=float,
        default=0.05,
        help="the delta to test; a high one lets a leak show in fewer trials (default: %(default)s)",
    )
    parser.add_argument(
        "--rare-delta",
        type=float,
        default=1e-5,
        metavar="DELTA",
        help="the delta for the further checks that look for rare leaks (default: %(default)s)",
    )
    parser.add_argument(
        "--max-partitions-per-user",
        type=int,
        default=8,
        metavar="N",
        help="the most keys that one user may contribute to (default: %(default)s)",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        metavar="N",
        help="the most passes over the data that the strategy auto may make",
    )
    parser.add_argument(
        "--trials",
        type=int,
        default=_TRIALS,
        metavar="N",
        help="how many times to run on each of the two data sets (default: %(default)s)",
    )
    parser.add_argument(
        "--confidence",
        type=float,
        default=0.999999,
        help="how sure the audit must be before it reports a leak (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, help="fix the random choices, so that the audit can be repeated")


def run(args: argparse.Namespace) -> int | None:
    """Print the findings, and return a failing exit code if any is a leak."""
    budget = _budget(args, as_number("delta", args.delta, 1e-6, 0.3))
    rare_budget = _budget(args, as_number("--rare-delta", args.rare_delta, 1e-15, 1e-2))
    cap = as_integer("max_partitions_per_user", args.max_partitions_per_user, 1, 100)
    epsilon, delta = claim_of(budget)
    names = [name for name in _SUBJECTS if args.rho is None or (can_keep_zcdp(name) and name != _SERIES)]
    rows = [["strategy", "epsilon is at least", "verdict", "strongest case"]]
    rare_rows = [["strategy", "check", "loss seen / loss allowed", "verdict", "strongest case"]]
    leaked = False
    # A subject may get both sampling and the checks of rare events, so each may be wrong half as often.
    confidence = min((1 + as_number("confidence", args.confidence, 0.5, 1 - 1e-12)) / 2, 1 - 1e-12)
    with Progress() as progress:
        for name in args.strategy or names:
            progress.status = name
            if name != _SERIES:
                plan = _plan(name, budget, cap, args.rounds)
                finding = audit(plan, args.trials, confidence, args.seed, cap)
                leaks = finding.epsilon > epsilon
                leaked |= leaks
                rows.append([name, f"{finding.epsilon:.3f}", "LEAKS" if leaks else "passes", finding.case])
            for check in _exact_checks(name, rare_budget, cap, confidence, args):
                leaked |= not check.passes
                verdict = "passes" if check.passes else "LEAKS"
                rare_rows.append([name, check.name, f"{check.share:.3f}", verdict, check.case])
    title = f"Audit at epsilon {epsilon:g} and delta {delta:g}"
    if args.rho is not None:
        title += f" (from rho {args.rho:g})"
    print(f"{title}, with confidence {args.confidence} for each strategy")
    if len(rows) > 1:
        print("", aligned(rows), sep="\n")
    if len(rare_rows) > 1:
        print("", f"Rare events at delta {claim_of(rare_budget)[1]:g}", "", aligned(rare_rows), sep="\n")
    if args.trials < _TRIALS and not leaked:
        console.say(f"No leak was found, but fewer than {_TRIALS:,} trials can miss even a large one.")
    return failures.FAILED if leaked else None


def _exact_checks(
    name: str, budget: Budget, cap: int, confidence: float, args: argparse.Namespace
) -> list[rare_events.Check]:
    """The checks that can find a leak at a realistic delta, if this subject has any."""
    if name == _SERIES:
        return audit_series(budget, cap)
    if name in rare_events.STRATEGIES:
        return rare_events.audit_rare_events(
            _plan(name, budget, cap, args.rounds), args.trials, confidence, args.seed
        )
    if name in _COUNTS:
        return rare_events.audit_follow_up(_plan(name, budget, cap, args.rounds), confidence, args.seed)
    return []


def _budget(args: argparse.Namespace, delta: float) -> Budget:
    if args.rho is None:
        return DpBudget(as_number("epsilon", args.epsilon, 0.1, 20), delta)
    return ZcdpBudget(as_number("--rho", args.rho, 0.01, 20), delta)


def _plan(name: str, budget: Budget, cap: int, rounds: int | None) -> Plan:
    if name == "count-auto":
        return make_count_plan(budget, strategy="auto", rounds=rounds, estimate_coverage=True)
    if name == "count-auto-known":
        return make_count_plan(budget, cap, strategy="auto", rounds=rounds, has_known_keys=True)
    if name in _COUNTS:
        return make_count_plan(budget, cap, has_known_keys=name == "count-known")
    return make_plan(budget, name, cap, rounds=rounds if name == "auto" else None)
