"""One budget that several selections share."""

from __future__ import annotations

from beam_partition.arguments import as_number
from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.budgets.shares import LedgerArgument, Share, Total, requested_total
from beam_partition.privacy.budgets.statement import Terms
from beam_partition.privacy.curves.snaps import renyi_budget_for


class SharedBudget(Total):
    """A total budget that several selections draw on, and that refuses to be overspent.

    Shares compose in Rényi DP or zCDP (docs/proofs/rounds.md, "Accounting"). With no ledger, only this object
    records what is spent, so a copy that was pickled or is in another process refuses to spend.

    Args:
        epsilon: The epsilon of all selections together, from 0.01 to 20.
        delta: The delta of all selections together, from 1e-15 to 0.01.
        budget: A `RenyiBudget` or a `ZcdpBudget`, in place of `epsilon` and `delta`.
        ledger: A file that records what is spent from one run to the next, on a local disk or in `gs://` or
            `s3://`. The first run to spend creates it. All runs on it must give the same total.

    Attributes:
        total: The budget as it was given.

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
        ledger: LedgerArgument = None,
    ) -> None:
        total = requested_total(epsilon, delta, budget)
        super().__init__(
            Terms(total, renyi_budget_for(total) if isinstance(total, DpBudget) else total), ledger
        )

    def share(self, fraction: float) -> Share:
        """A part of the total, to give to a selection as `budget=`.

        Nothing is spent yet. The fraction is spent each time that the selection is applied, which raises
        `ValueError` if too little is left.

        Args:
            fraction: From 0.0001 to 1. A share of 1 is `total` itself.
        """
        return Share(self, as_number("a share of a budget", fraction, 1e-4, 1))
