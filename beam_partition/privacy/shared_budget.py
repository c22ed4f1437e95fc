"""One budget that several selections share, and the checks on a caller's budget arguments."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from beam_partition.arguments import as_number
from beam_partition.privacy.accounting import MARGIN
from beam_partition.privacy.budget import Budget, DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.curves.snaps import renyi_budget_for

# By how much the spent fractions may pass 1, so that ten shares of 0.1 fit. Each share is made smaller by
# MARGIN, which more than covers this.
_SUM_TOLERANCE = 1e-12
_SPENDING_LOCK = threading.Lock()  # One for all budgets, since a lock inside one could not be pickled.


class SharedBudget:
    """A total budget that several selections draw on, and that refuses to be overspent.

    Shares compose in Rényi DP or zCDP (docs/proofs/rounds.md, "Accounting"). There is one record of what is
    spent: a copy is the same object, and one that was pickled or is in another process cannot be spent.

    Args:
        epsilon: The epsilon of all selections together, from 0.01 to 20.
        delta: Their delta, from 1e-15 to 0.01.
        budget: A `RenyiBudget` or a `ZcdpBudget`, in place of `epsilon` and `delta`.

    Attributes:
        total: The budget as it was given.
        renyi: The Rényi or zCDP budget that shares are fractions of. It converts to `total`, or is `total`.

    Raises:
        ValueError: Unless either `epsilon` and `delta`, or `budget`, is given and is in range.

    Example:
        >>> import beam_partition as bp
        >>> total = bp.SharedBudget(epsilon=1.0, delta=1e-5)
        >>> bp.select_partitions([(user, "weather") for user in range(500)], budget=total.share(0.75))
        ['weather']
        >>> total.remaining
        0.25
    """

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | None = None,
        *,
        budget: RenyiBudget | ZcdpBudget | None = None,
    ) -> None:
        if isinstance(budget, Share):
            raise ValueError("a share cannot be shared again: take smaller shares of its SharedBudget")
        self.total = requested_budget(epsilon, delta, budget)
        self.renyi: RenyiBudget | ZcdpBudget = (
            renyi_budget_for(self.total) if isinstance(self.total, DpBudget) else self.total
        )
        self._spent: list[float] = []
        self._process: int | None = os.getpid()

    @property
    def remaining(self) -> float:
        """The fraction of the total, from 0 to 1, that is not yet spent."""
        return max(0.0, 1 - math.fsum(self._spent))

    def share(self, fraction: float) -> Share:
        """A part of the total, to give to a selection as `budget=`.

        Nothing is spent yet. The fraction is spent each time that the selection is applied, which raises
        `ValueError` if too little is left.

        Args:
            fraction: From 0.0001 to 1. A share of 1 is `total` itself.
        """
        return Share(self, as_number("a share of a budget", fraction, 1e-4, 1))

    def _spend(self, fraction: float) -> None:
        if self._process != os.getpid():
            raise ValueError(
                "this is a pickled or forked copy of a SharedBudget, and the original would not know what it "
                "spent: apply the selection in the process that made the budget, with the original"
            )
        with _SPENDING_LOCK:
            if math.fsum([*self._spent, fraction]) > 1 + _SUM_TOLERANCE:
                raise ValueError(
                    f"the shared budget is overspent: this selection needs {fraction:.4g} of it, "
                    f"and {self.remaining:.4g} is left"
                )
            self._spent.append(fraction)

    def __copy__(self) -> SharedBudget:
        return self

    def __deepcopy__(self, memo: object) -> SharedBudget:
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Pickling must work, because Beam pickles whatever a main module or a closure holds.
        return {**vars(self), "_process": None}


@dataclass(frozen=True)
class Share:
    """A fraction of a `SharedBudget`, to give to a selection as `budget=`. `SharedBudget.share` makes one.

    Attributes:
        source: The budget that it draws on.
        fraction: How much of that budget each use spends.
    """

    source: SharedBudget
    fraction: float

    def spend(self) -> None:
        """Records one use. A selection calls this itself when it is applied.

        Raises:
            ValueError: If too little is left, or if `source` is a pickled or forked copy.
        """
        self.source._spend(self.fraction)


BudgetArgument = RenyiBudget | ZcdpBudget | Share | None


@contextlib.contextmanager
def spending(budget: object) -> Iterator[None]:
    """Spends `budget`, if it is a share, before the body runs.

    The share is refunded if the body fails, so the body must read no row. Building a Beam graph reads none.
    """
    if not isinstance(budget, Share):
        yield
        return
    budget.spend()
    try:
        yield
    except Exception:
        with _SPENDING_LOCK:
            budget.source._spent.remove(budget.fraction)
        raise


def requested_budget(epsilon: float | None, delta: float | None, budget: BudgetArgument) -> Budget:
    """The budget that a caller's arguments state, checked against the ranges that a selection supports.

    A share becomes its fraction of the shared budget. It is not spent here.
    """
    if budget is None:
        if epsilon is None or delta is None:
            raise ValueError("give both epsilon and delta, or a budget")
        return DpBudget(as_number("epsilon", epsilon, 0.01, 20), as_number("delta", delta, 1e-15, 1e-2))
    if epsilon is not None or delta is not None:
        raise ValueError("give epsilon and delta, or a budget, but not both")
    if isinstance(budget, Share):
        # The whole composes with nothing, so it need not be in Rényi terms.
        whole = budget.fraction == 1
        return budget.source.total if whole else budget.source.renyi.share(budget.fraction * MARGIN)
    if not isinstance(budget, RenyiBudget | ZcdpBudget):
        raise ValueError(
            "budget must be a RenyiBudget, a ZcdpBudget or SharedBudget.share(...), "
            f"got {type(budget).__name__}"
        )
    if isinstance(budget, ZcdpBudget):
        as_number("rho", budget.rho, 1e-6, 100)
    kind = "Rényi" if isinstance(budget, RenyiBudget) else "zCDP"
    as_number(f"the {kind} delta", budget.delta, 1e-18, 1e-2)
    return budget
