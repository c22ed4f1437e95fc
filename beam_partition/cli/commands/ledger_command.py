"""Show a ledger's total budget, what each run has spent of it, and what is left.

A ledger is the file in which `select` and `count` record their spending when they are given --ledger. It
holds no private data.
"""

from __future__ import annotations

import argparse
import itertools

from beam_partition.cli.options.budget_options import reach_buckets_as_beam_would
from beam_partition.cli.options.parser import Parser
from beam_partition.cli.tables import aligned
from beam_partition.privacy.budgets.ledger import parsed
from beam_partition.privacy.budgets.ledger_file import LedgerFile
from beam_partition.privacy.budgets.statement import Statement


def add_arguments(parser: Parser) -> None:
    parser.add_argument("ledger", metavar="PATH", help="the ledger: the path that you gave to --ledger")
    parser.accept_beam_options()


def run(args: argparse.Namespace) -> None:
    reach_buckets_as_beam_would(args)
    file = LedgerFile.at(args.ledger)
    if (stored := file.read()) is None:
        raise FileNotFoundError(
            f"there is no ledger at {args.ledger}; the first run with this --ledger creates it"
        )
    print(_in_words(parsed(file, stored)))


def _in_words(statement: Statement) -> str:
    periods = statement.terms.periods
    rows = [["spent at (UTC)", *["period"] * bool(periods), "share of the total"]]
    for entry in statement.entries:
        rows.append([entry.time, *[str(entry.period)] * bool(periods), _share(entry.fraction)])
    lines = [f"Total budget: {statement.terms}", ""]
    lines += [aligned(rows), ""] * bool(statement.entries)
    lines.append(
        f"Spent: {_share(1 - statement.remaining)} of the total. Left: {_share(statement.remaining)}."
    )
    if periods:
        spent = {entry.period for entry in statement.entries}
        lines.append(
            f"Periods left: {_spans([n for n in range(1, periods + 1) if n not in spent]) or 'none'}."
        )
    return "\n".join(lines)


def _share(fraction: float) -> str:
    return f"{100 * round(fraction, 10):.4g}%"


def _spans(numbers: list[int]) -> str:
    """Rising numbers as "2, 5 to 12"."""
    runs = [[n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs)
