"""Spending a share of a budget on a Beam job. It is spent as the graph is built, before any worker starts."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import apache_beam as beam

from beam_partition.graph import runners
from beam_partition.graph.windows import is_global
from beam_partition.privacy.budgets.shares import Share, check_unspent, spending


def spending_on(data: beam.PCollection[Any], share: Share | None) -> AbstractContextManager[None]:
    """`spending`, after refusing a job that would use a period or a ledger's entry more than once."""
    if share and (share.period or share.source.ledger):
        what = "a period" if share.period else "a ledger's share"
        if not is_global(data):
            raise ValueError(
                f"{what} can be spent only once, but each window would spend it: use SelectOverTime to "
                "release keys over time under one budget"
            )
        if share.source.ledger and (cause := runners.why_it_may_run_again(data.pipeline)):
            raise ValueError(f"the ledger would be charged once, but {cause} can run the job many times")
        if share.source.ledger and runners.is_dry_run(data.pipeline):
            check_unspent(share)
            return spending(None)
    return spending(share)
