"""Show how many users a key needs in order to be released, and how much noise its count gets.

It reads no data and spends no budget, so you can run it as often as you like.
"""

from __future__ import annotations

import argparse
import contextlib
from dataclasses import dataclass, field

from beam_partition.cli import charts
from beam_partition.cli.options import budget_grid, budget_options
from beam_partition.cli.options.budget_grid import BudgetGrid, Point
from beam_partition.cli.options.parser import Parser, sorted_numbers
from beam_partition.cli.progress import Progress
from beam_partition.cli.tables import aligned
from beam_partition.strategies.catalog import make_count_plan, make_plan
from beam_partition.strategies.planning import count_noise_for, users_needed

_CHANCES = (0.5, 0.99)  # Of release. Each cell of the table has the users needed for both.
_WITH_COUNTS = "auto, with counts"
_NOTE = """\
Each column assumes that every user holds that many keys, and that none of those keys is common. Real
data usually has common keys, and auto then needs fewer users than this. "never" means that no number
of users is enough.
"noise on a count" is the most that random noise moves a published count, 95 times in 100. The noise
grows with the count cap, which is the number of keys up to which a user counts in full. The table takes
the column's number as that cap, unless you give --max-partitions-per-user. A real run chooses its own
cap, and how much of the budget goes on counts, so its noise can be higher or lower."""


@dataclass
class _Figures:
    """What one budget gives. Each list has an entry for each number of keys that a user may hold."""

    needed: dict[str, list[list[int | None]]] = field(default_factory=dict)  # Users, by strategy and chance.
    errors: list[int] = field(default_factory=list)  # The most noise on a count, with 95% confidence.
    left_out: dict[str, list[str]] = field(default_factory=dict)  # The strategies that refuse it, by reason.


def add_arguments(parser: Parser) -> None:
    group = budget_grid.add_options(parser)
    help = (
        "how many distinct keys to assume that each user holds; the table has a column for each N "
        "(default: 1 10 100 1000)"
    )
    group.add_argument("--keys-per-user", nargs="+", action="extend", metavar="N", help=help)
    charts.add_chart_options(parser)


def run(args: argparse.Namespace) -> None:
    charts.check(args)
    grid = BudgetGrid.of(args)
    sizes = sorted_numbers(int, "--keys-per-user", args.keys_per_user or ["1,10,100,1000"])
    strategies = budget_options.chosen_strategies(args)
    # A table of every strategy for each of several budgets would be too long to read.
    names = charts.few_of(strategies, args) if len(grid.points) > 1 else list(strategies)
    with Progress() as progress:
        found = {point.words: _figures(point, names, sizes, args, progress) for point in grid.points}
    for words, figures in found.items():
        rows = [["keys per user", *(f"{size:,}" for size in sizes)]]
        rows += [[name, *map(_cell, *by_chance)] for name, by_chance in figures.needed.items()]
        rows += [["  noise on a count, 95%", *(f"±{error:,}" for error in figures.errors)]] * bool(
            figures.errors
        )
        print(
            f"Users that a key needs for a 50% / 99% chance of release ({words})",
            "",
            aligned(rows),
            "",
            sep="\n",
        )
    left_out = {
        f"Left out {', '.join(names)}: {why}": 0 for f in found.values() for why, names in f.left_out.items()
    }
    print(_NOTE, *left_out, sep="\n")
    if args.plot:
        (_draw_by_budget if len(found) > 1 else _draw_by_size)(grid, found, sizes, args)


def _figures(
    point: Point, names: list[str], sizes: list[int], args: argparse.Namespace, progress: Progress
) -> _Figures:
    figures, plans, cap = _Figures(), {}, args.max_partitions_per_user
    for strategy in names:
        progress.status = f"{strategy} at {point.words}"
        try:
            plans[strategy] = make_plan(point.budget, strategy, cap)
        except ValueError as refusal:
            if args.strategy or strategy == "auto":
                raise
            figures.left_out.setdefault(str(refusal).removeprefix(f"{strategy} "), []).append(strategy)
    with contextlib.suppress(ValueError):  # A tiny budget gives no counts.
        counting = make_count_plan(point.budget, cap, strategy="auto")
        figures.errors = [count_noise_for(counting, size).error_bound(0.95) for size in sizes]
        plans[_WITH_COUNTS] = counting
    for name, plan in plans.items():
        figures.needed[name] = [[users_needed(plan, size, chance) for size in sizes] for chance in _CHANCES]
    return figures


def _charted(figures: _Figures, args: argparse.Namespace) -> list[str]:
    return list(dict.fromkeys([*charts.few_of(figures.needed, args), *[_WITH_COUNTS] * bool(figures.errors)]))


def _draw_by_size(
    _: BudgetGrid, found: dict[str, _Figures], sizes: list[int], args: argparse.Namespace
) -> None:
    ((words, figures),) = found.items()
    panels = [
        charts.Panel(
            f"users for a {chance:.0%} chance",
            {n: figures.needed[n][i] for n in _charted(figures, args)},
            True,
        )
        for i, chance in enumerate(_CHANCES)
    ]
    panels += [charts.Panel("noise on a count, 95%", {_WITH_COUNTS: figures.errors}, True)] * bool(
        figures.errors
    )
    charts.save(args.plot, f"What a key needs to be released ({words})", "keys per user", sizes, [panels])


def _draw_by_budget(
    grid: BudgetGrid, found: dict[str, _Figures], sizes: list[int], args: argparse.Namespace
) -> None:
    """Two rows of panels for each row of budgets, and a column for each number of keys."""
    rows = []
    for fixed, points in grid.rows.items():
        along = [found[point.words] for point in points]
        names = dict.fromkeys(name for figures in along for name in _charted(figures, args))
        users, noise = [], []
        for i, size in enumerate(sizes):
            case = f"keys per user: {size:,}; {fixed}"
            lines = {
                name: [f.needed[name][0][i] if name in f.needed else None for f in along] for name in names
            }
            errors = [figures.errors[i] if figures.errors else None for figures in along]
            users.append(charts.Panel(f"users for a 50% chance\n{case}", lines, True))
            noise.append(charts.Panel(f"noise on a count, 95%\n{case}", {_WITH_COUNTS: errors}))
        rows += [users, noise]
    charts.save(args.plot, "What a key needs to be released", grid.axis, grid.values, rows)


def _cell(*users_by_chance: int | None) -> str:
    return " / ".join("never" if users is None else f"{users:,}" for users in users_by_chance)
