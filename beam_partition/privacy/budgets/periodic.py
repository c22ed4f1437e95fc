"""One budget for a series of releases, of which each period has a fixed share."""

from __future__ import annotations

import math
from functools import lru_cache

from beam_partition.arguments import as_integer
from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.budgets.shares import LedgerArgument, Share, Total, requested_total
from beam_partition.privacy.budgets.statement import MAX_PERIODS, Terms
from beam_partition.privacy.curves.ladder import ladder_budget_for

# Shares rise in at most so many equal steps, because a stream needs a ladder for each distinct share.
# It must never change: with no ledger, every version of this package must give a period the same share.
_STEPS = 12


class PeriodicBudget(Total):
    """One budget for a whole series of releases, such as twelve monthly ones.

    Give each period's run all the rows so far, and the last output as `known_keys`. Later periods get larger
    shares of the budget, since they have more rows. The shares add up to the total, whatever rows each run is
    given (docs/proofs/over-time.md). A period can be spent only once.

    Args:
        epsilon: The epsilon of the whole series, from 0.01 to 20.
        delta: The delta of the whole series, from 1e-15 to 0.01.
        periods: How many releases there will be, from 1 to 10,000.
        budget: A `RenyiBudget` of finite order, in place of `epsilon` and `delta`.
        ledger: A file that records which periods are spent, on a local disk or in `gs://` or `s3://`. Without
            it, only this object remembers, and you must make sure that no other run repeats a period.

    Attributes:
        total: The budget as it was given.
        periods: The number of periods.

    Raises:
        ValueError: If an argument is missing or out of range.

    Example:
        >>> import beam_partition as bp
        >>> year = bp.PeriodicBudget(epsilon=1.0, delta=1e-5, periods=12)
        >>> pairs = [(user, "snow") for user in range(1000)]
        >>> january = bp.select_partitions(pairs, budget=year.period(1))
        >>> pairs += [(user, "rain") for user in range(1000)]
        >>> bp.select_partitions(pairs, budget=year.period(2), known_keys=january)
        ['rain', 'snow']
    """

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | None = None,
        periods: int | None = None,
        *,
        budget: RenyiBudget | None = None,
        ledger: LedgerArgument = None,
    ) -> None:
        total = requested_total(epsilon, delta, budget)
        self.periods = as_integer("periods", periods, 1, MAX_PERIODS)
        if isinstance(total, ZcdpBudget) or getattr(total, "alpha", None) == math.inf:
            raise ValueError(
                "periods need epsilon and delta, or a Rényi budget of finite order: a period's small share "
                "works well only with the ladder of SNAPS curves, which cannot meet a zCDP budget or an "
                "infinite order. Divide zCDP with a SharedBudget"
            )
        renyi = ladder_budget_for(total) if isinstance(total, DpBudget) else total
        super().__init__(Terms(total, renyi, self.periods), ledger)

    def period(self, number: int) -> Share:
        """One period's share, to give to a selection as `budget=`.

        Nothing is spent yet. The period is spent when the selection is applied, which raises `ValueError` if
        it is spent already. A period may be skipped, but its share does not pass to another.

        Args:
            number: From 1 to `periods`.
        """
        number = as_integer("the period", number, 1, self.periods)
        return Share(self, _step_of(number, self.periods) / _all_steps(self.periods), number, self.periods)


def _step_of(period: int, periods: int) -> int:
    return -(-period * min(periods, _STEPS) // periods)  # Rounded up.


@lru_cache(maxsize=8)
def _all_steps(periods: int) -> int:
    return sum(_step_of(period, periods) for period in range(1, periods + 1))
