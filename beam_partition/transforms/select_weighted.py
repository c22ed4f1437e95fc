"""SNAPS selection, the third step of a selection: a key's total weight sets its chance of release."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import apache_beam as beam

from beam_partition.arguments import as_choice, as_flag, as_number, as_seed
from beam_partition.engine.selection import share_of
from beam_partition.graph.explained import Explained
from beam_partition.graph.forms import marked_private
from beam_partition.graph.spending import spending_on
from beam_partition.graph.weighted_totals import MAX_WEIGHT, selected
from beam_partition.graph.windows import check_windowing
from beam_partition.privacy.budgets.shares import BudgetArgument, requested_budget
from beam_partition.strategies.catalog import CURVES, make_weighted_plan
from beam_partition.strategies.reports.describe import report_of
from beam_partition.strategies.reports.report import Report

# Heavier keys are clipped to MAX_WEIGHT, so a budget must release a key of that weight almost surely.
_MIN_CHANCE_AT_MAX_WEIGHT = 0.999


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class SelectWeighted(Explained):
    """Takes (key, weight) pairs, and gives the keys that can be published with differential privacy.

    A key's weights are added up, and the SNAPS (Smooth Norm-Aware Partition Selection) curve turns the total
    into its chance of release. Each weight must be a finite number, and not negative. An element may also be
    a record with the fields `key` and `weight`. The budget is spent each time that the transform is applied,
    and again each time that the pipeline runs.

    The guarantee holds only if your weights meet these conditions, which nothing checks: adding one user
    moves the totals by at most `sensitivity` in Lr norm, and changes at most `max_partitions_per_user` of
    them from zero to non-zero, or back. In all, one user may change at most 2^26 totals (2^40 when r = 2), or
    with `curve="staircase"` at most `max_partitions_per_user`.

    Args:
        epsilon: The privacy loss, from 0.01 to 20. Lower is more private, and 1 is a common choice.
        delta: The chance that the bound from `epsilon` fails, from 1e-15 to 0.01. Keep it well below 1
            divided by the number of users.
        sensitivity: The most that one user moves the vector of totals, in Lr norm.
        max_partitions_per_user: The most keys that one user takes from a total of zero to a positive one,
            from 1 to 100,000.
        budget: In place of `epsilon` and `delta`: a `RenyiBudget` or a `SharedBudget.share(...)`. A zCDP
            budget is refused, because SNAPS cannot meet one.
        r: The order of the norm. It is at least 1, and for the continuous curve at most 2.
        curve: "continuous", or "staircase" for the curve of Harrison and Manurangsi's paper.
        per_window: Accept input in fixed or sliding windows, and spend the budget once in each window.
        insecure_seed: Fix all random draws, for tests. The output is then not private.

    Raises:
        ValueError: If an argument is bad, or the budget is too small to release any key. Applying the
            transform raises it for windows or triggers that would spend the budget more often than you asked
            for, and for an overspent shared budget.
        InputError: In the running job, if an element is not a key and a weight.

    Example:
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> weights = [("weather", 1.0)] * 200 + [("my home address", 1.0)]  # One for each user.
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     select = bp.SelectWeighted(1.0, 1e-9, sensitivity=1, max_partitions_per_user=1)
        ...     _ = pipeline | beam.Create(weights) | select | beam.Map(print)
        weather
    """

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | None = None,
        *,
        sensitivity: float,
        max_partitions_per_user: int,
        budget: BudgetArgument = None,
        r: float = 2,
        curve: str = "continuous",
        per_window: bool = False,
        insecure_seed: int | None = None,
    ) -> None:
        super().__init__()
        insecure_seed = as_seed(insecure_seed)
        r = as_number("r", r, 1, 100)
        sensitivity = as_number("sensitivity", sensitivity, 1e-100, 1e100)
        self._plan = make_weighted_plan(
            requested_budget(epsilon, delta, budget), max_partitions_per_user, r, curve
        )
        if self._plan.branches[0][0].release.chance(MAX_WEIGHT) < _MIN_CHANCE_AT_MAX_WEIGHT:
            raise ValueError(
                "this budget is too small: to be released, a key would need a weight of over "
                f"{MAX_WEIGHT:,} times the sensitivity"
            )
        self._share = share_of(budget)
        self._sensitivity, self._r, self._curve = sensitivity, r, as_choice("curve", curve, CURVES)
        self._per_window, self._insecure_seed = as_flag("per_window", per_window), insecure_seed

    def explain(self) -> Report:
        parameters = {"sensitivity": self._sensitivity, "r": self._r, "curve": self._curve}
        report = report_of(
            type(self).__name__,
            self._plan,
            parameters | {"per_window": self._per_window},
            share=self._share,
            seeded=self._insecure_seed is not None,
            per_window=self._per_window,
        )
        condition = "It holds only if the weights have the stated sensitivity and cap, which nothing checks."
        return replace(report, guarantee=f"{report.guarantee} {condition}")

    def expand(self, weights: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Adds the selection to the pipeline, and spends any share of a budget."""
        check_windowing(weights, self._per_window)
        with spending_on(weights, self._share):
            return marked_private(selected(weights, self._plan, self._sensitivity, self._insecure_seed))
