"""All that is settled before a stream sees a row."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from beam_partition.graph.stream.calendar import Calendar
from beam_partition.inputs.row_format import RowFormat
from beam_partition.privacy.budgets.periodic import PeriodicBudget
from beam_partition.strategies.over_time import StreamRounds

# Raise it when the form of the state changes, or the way in which users and keys are named or routed.
_STATE_FORMAT = 1


@dataclass(frozen=True)
class Stream:
    total: PeriodicBudget
    calendar: Calendar
    rounds: StreamRounds
    row_format: RowFormat
    shards: int
    insecure_seed: int | None

    @property
    def groupings(self) -> tuple[int, ...]:
        """Those of the sets of keys, if a released key brings its parents."""
        sets = self.row_format.key.sets
        return sets.groupings if sets and sets.most_parents else ()

    def fingerprint(self) -> str:
        """Of all that state depends on. A job may go on from a savepoint only if it has the same one."""
        budget = self.total.total, self.rounds.whole.alpha, self.rounds.cap, self.rounds.floor
        user, is_seeded = self.row_format.parameters()["user"], self.insecure_seed is not None
        parts = _STATE_FORMAT, budget, self.calendar, self.shards, user, is_seeded, self.groupings
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def check_fingerprint(of_state: str, of_job: str) -> None:
    """With other shards, for example, restored state would hold a user twice."""
    if of_state != of_job:
        raise RuntimeError(
            "this job was started from the state of a SelectOverTime with other arguments, which would break "
            "the guarantee: give the same ones, or launch it with no state and give first_period"
        )
