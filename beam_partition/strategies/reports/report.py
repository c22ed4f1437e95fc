"""The report of a transform."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

from beam_partition.strategies.reports import dp_events, packing, text
from beam_partition.strategies.reports.contents import FORMAT_VERSION, ReportContents

_FIRST_VERSION_WITH = {"follow_up": 2, "summary": 2, "run": 3}


@dataclass(frozen=True, repr=False)
class Report(ReportContents):
    """What a transform does and guarantees. `str(report)` gives a plain first page, then the method.

    A transform's `explain()` makes it before any data is read. Only `summary` depends on the rows, and the
    guarantee covers that too.

    Attributes:
        transform: The name of the transform.
        private: False if the output has no guarantee, as with `insecure_seed`.
        guarantee: The guarantee in words.
        parameters: The transform's arguments, with defaults filled in.
        budget: The budget's numbers.
        survey: The noisy questions that `auto` asks about the data to pick a method, and their cost.
        branches: The methods that the run may use. Each is a list of rounds (passes over the data), and each
            round has a "weighting", "release", "floor" and "cost".
        version: The version of beam-partition that made the report.
        follow_up: The settings and costs of counts and of the coverage estimate.
        summary: `Summary.to_dict()` of the run, in a report that the command wrote.
        format_version: The format that `to_json` writes. A report from `from_json` keeps the format that it
            had.
        run: In a report that the command wrote, the "inputs", "known_keys" and "output" as they were typed,
            and the time at which the run began, "read_at".

    Example:
        >>> import beam_partition as bp
        >>> report = bp.SelectPartitions(epsilon=1.0, delta=1e-5).explain()
        >>> report.private, report.budget
        (True, {'epsilon': 1.0, 'delta': 1e-05})
        >>> bp.Report.from_json(report.to_json()) == report
        True
    """

    def to_json(self) -> str:
        """The whole report, with every setting of every round."""
        fields = {"format_version": self.format_version, **dataclasses.asdict(self)}
        fields = {
            name: v for name, v in fields.items() if _FIRST_VERSION_WITH.get(name, 1) <= self.format_version
        }
        if self.format_version == 1:
            return json.dumps(fields, indent=2, allow_nan=False)
        return packing.dumps(fields | {"branches": packing.packed(self.branches)})

    @classmethod
    def from_json(cls, text: str) -> Report:
        """The report in `text`, which `to_json` of this or any earlier release wrote."""
        fields = json.loads(text)
        if not isinstance(fields, dict) or fields.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"this is not a report of format 1 to {FORMAT_VERSION}; a later release may have made it"
            )
        if fields["format_version"] > 1:
            fields["branches"] = packing.unpacked(fields["branches"])
        return cls(**fields)

    def dp_event(self, accountant: Any = None, windows: int | None = None) -> tuple[Any, float]:
        """The privacy cost for Google's dp_accounting: a `DpEvent`, and a delta that events cannot hold.

        Compose the event with your others, and subtract this delta from your total delta before you ask the
        accountant for epsilon. It needs `beam-partition[accounting]`.

        Args:
            accountant: The accountant that you will give the event to. Without it, the event for a
                `ZcdpBudget` suits an `RdpAccountant`, and that for any other budget a `PLDAccountant`.
            windows: The most windows in which one user can have rows. It is required with `per_window`.

        Example:
            >>> import beam_partition as bp
            >>> from dp_accounting.rdp import RdpAccountant
            >>> report = bp.SelectPartitions(budget=bp.ZcdpBudget(rho=0.03, delta=1e-6)).explain()
            >>> event, delta = report.dp_event()
            >>> round(float(RdpAccountant().compose(event).get_epsilon(1e-5 - delta)), 2)
            1.0
        """
        return dp_events.event_of(self, accountant, windows)

    def __str__(self) -> str:
        return text.in_words(self)

    def __repr__(self) -> str:
        budget = ", ".join(
            f"{name}={value:.6g}"
            for name, value in (self.budget or {}).items()
            if isinstance(value, int | float)
        )
        return (
            f"<Report of {self.transform}: {budget if self.private else 'NOT PRIVATE'}; print it to read it>"
        )

    def _repr_html_(self) -> str:
        """For a notebook: the first page, with the mechanics folded away."""
        return text.in_html(self)
