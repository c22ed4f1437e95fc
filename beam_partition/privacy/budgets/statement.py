"""A total budget and what has been spent of it, and the JSON form in which a ledger stores both."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from dataclasses import dataclass, replace
from typing import Any

from beam_partition.arguments import as_integer, as_number
from beam_partition.plurals import several
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.conversion import dp_epsilon

FORMAT = "beam-partition ledger"
FORMAT_VERSION = 1
MAX_PERIODS = 10_000  # A round figure: more than the hours of a year.
# By how much the spent fractions may pass 1, so that ten shares of 0.1 fit. Each share is made smaller by
# accounting.MARGIN, which more than covers this.
_SUM_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Terms:
    """What all the runs on one total must agree on.

    Attributes:
        total: The budget as it was given.
        renyi: The budget that shares are fractions of. Shares add up only if all are at its order.
        periods: The number of periods, if the total is spent by period.
    """

    total: Budget
    renyi: RenyiBudget | ZcdpBudget
    periods: int | None = None

    def __str__(self) -> str:
        numbers = ", ".join(f"{name} {value!r}" for name, value in vars(self.total).items())
        return numbers + (
            " to be spent in shares" if self.periods is None else f" over {several(self.periods, 'period')}"
        )


@dataclass(frozen=True)
class Entry:
    """One spending. `id` tells it from all others, and `time` is the minute in UTC when it was recorded."""

    id: str
    time: str
    fraction: float
    period: int | None = None


@dataclass(frozen=True)
class Statement:
    terms: Terms
    entries: tuple[Entry, ...] = ()

    @property
    def remaining(self) -> float:
        return max(0.0, 1 - math.fsum(entry.fraction for entry in self.entries))

    def adding(self, new: Entry) -> Statement:
        """The statement with this entry, which may be there already. Raises ValueError if it cannot fit."""
        if any(entry.id == new.id for entry in self.entries):
            return self
        for entry in self.entries:
            if new.period is not None and entry.period == new.period:
                raise ValueError(
                    f"period {new.period} of {self.terms.periods} is already spent (on {entry.time}): a "
                    "period can be used once, even if its run did not finish, so go on with another period"
                )
        if not _fit((*self.entries, new)):
            raise ValueError(
                f"the shared budget is overspent: this selection needs {new.fraction:.4g} of it, "
                f"and {self.remaining:.4g} is left"
            )
        return replace(self, entries=(*self.entries, new))

    def without(self, old: Entry) -> Statement:
        return replace(self, entries=tuple(entry for entry in self.entries if entry.id != old.id))

    def to_json(self) -> bytes:
        fields = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "total": _budget_fields(self.terms.total),
            "renyi": _budget_fields(self.terms.renyi),
            "periods": self.terms.periods,
            "entries": list(map(vars, self.entries)),
        }
        return json.dumps(fields | {"sha256": _checksum(fields)}, indent=1).encode() + b"\n"

    @classmethod
    def from_json(cls, data: bytes) -> Statement:
        """Raises ValueError unless the data is a whole ledger. The message can follow the ledger's name."""
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError):
            cause = "it is cut short, or is not JSON" if data.strip() else "it is empty"
            raise _damaged(cause) from None
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise _damaged("it is some other JSON file")
        if (version := fields.get("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"has the format version {version!r}, which needs a later release of beam-partition"
            )
        if fields.pop("sha256", None) != _checksum(fields):
            raise _damaged("its content does not match its checksum")
        try:
            return _checked(fields)
        except (KeyError, TypeError, AttributeError, ValueError):
            raise _damaged("its numbers do not agree with each other") from None


def _checked(fields: dict[str, Any]) -> Statement:
    total, renyi, periods = _budget_of(fields["total"]), _budget_of(fields["renyi"]), fields["periods"]
    if isinstance(renyi, DpBudget) or not _is_within(renyi, total):
        raise ValueError
    entries = tuple(Entry(**each) for each in fields["entries"])
    for entry in entries:
        as_number("fraction", entry.fraction, 0, 1)
    if periods is not None:
        as_integer("periods", periods, 1, MAX_PERIODS)
        if len({as_integer("period", entry.period, 1, periods) for entry in entries}) < len(entries):
            raise ValueError
    if not _fit(entries):
        raise ValueError
    return Statement(Terms(total, renyi, periods), entries)


def _is_within(renyi: RenyiBudget | ZcdpBudget, total: Budget) -> bool:
    return dp_epsilon(renyi, total.delta) <= total.epsilon if isinstance(total, DpBudget) else renyi == total


def _fit(entries: tuple[Entry, ...]) -> bool:
    return math.fsum(entry.fraction for entry in entries) <= 1 + _SUM_TOLERANCE


def _damaged(cause: str) -> ValueError:
    return ValueError(
        f"is damaged: {cause}. Restore its latest backup, since a new ledger would not know what is spent"
    )


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def _budget_fields(budget: Budget) -> dict[str, Any]:
    return {name: "infinity" if v == math.inf else v for name, v in dataclasses.asdict(budget).items()}


def _budget_of(fields: dict[str, Any]) -> Budget:
    kind: type[Budget] = ZcdpBudget if "rho" in fields else RenyiBudget if "alpha" in fields else DpBudget
    return kind(**{name: math.inf if value == "infinity" else value for name, value in fields.items()})
