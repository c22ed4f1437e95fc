"""Several budgets to set side by side: every epsilon or rho with every delta."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any

from beam_partition.cli.options import budget_options
from beam_partition.cli.options.parser import Parser, sorted_numbers
from beam_partition.privacy.budgets.kinds import Budget
from beam_partition.privacy.budgets.shares import requested_budget


@dataclass(frozen=True)
class Point:
    """One of the budgets."""

    words: str
    arguments: dict[str, Any]  # As a transform takes it.
    budget: Budget


@dataclass(frozen=True)
class BudgetGrid:
    """The budgets in rows. Along a row, epsilon or rho rises, or delta if only it has several values.

    Attributes:
        axis: The name of the number that rises.
        values: Its values.
        rows: Each row's budgets, under a label for the number that it holds fixed, such as "delta 1e-05".
    """

    axis: str
    values: list[float]
    rows: dict[str, list[Point]]

    @classmethod
    def of(cls, args: argparse.Namespace) -> BudgetGrid:
        """From the options of `add_options`. It raises ValueError if any budget is bad."""
        loss = "epsilon" if args.rho is None else "rho"
        if args.rho and args.epsilon or not getattr(args, loss):
            budget_options.budget_arguments(args)  # It says what is wrong.
        numbers = {name: sorted_numbers(float, f"--{name}", getattr(args, name)) for name in (loss, "delta")}
        axis, fixed = ("delta", loss) if len(numbers[loss]) == 1 < len(numbers["delta"]) else (loss, "delta")

        def point(value: float, other: float) -> Point:
            one = argparse.Namespace(**{**vars(args), axis: value, fixed: other})
            arguments = budget_options.budget_arguments(one)
            return Point(budget_options.budget_in_words(one), arguments, requested_budget(**arguments))

        rows = {
            f"{fixed} {other:g}": [point(value, other) for value in numbers[axis]] for other in numbers[fixed]
        }
        return cls(axis, numbers[axis], rows)

    @property
    def points(self) -> list[Point]:
        return [point for row in self.rows.values() for point in row]


def add_options(parser: Parser) -> argparse._ArgumentGroup:
    """Add the budgets, the strategies and the cap, and return their group for a command to add to."""
    group = parser.add_argument_group("what to compare")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    group.add_argument(
        "--epsilon",
        metavar="E",
        help="the epsilons to try, such as 0.5 1 2; lower is more private",
        **several,
    )
    group.add_argument(
        "--delta",
        required=True,
        metavar="D",
        help="the deltas to try with each epsilon, such as 1e-5 1e-9",
        **several,
    )
    group.add_argument(
        "--rho",
        metavar="R",
        help="in place of --epsilon: the rhos to try, for zCDP (zero-concentrated differential privacy) "
        "budgets",
        **several,
    )
    group.add_argument(
        "--alpha",
        type=float,
        metavar="A",
        help="treat --epsilon and --delta as Renyi differential privacy budgets of order A",
    )
    budget_options.add_strategies_option(group)
    budget_options.add_cap_option(group)
    return group
