"""SNAPS selection on weights that the caller made."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_partition.arguments import as_choice, as_flag, as_number, as_seed
from beam_partition.engine.layout import Layout, Sharding
from beam_partition.engine.selection import share_of
from beam_partition.errors import InputError
from beam_partition.graph import publish, shuffles
from beam_partition.graph.explained import Explained
from beam_partition.graph.forms import marked_private
from beam_partition.graph.make_layout import InputStats, MakeLayout, StepWithLayout, with_layout
from beam_partition.graph.publish import RELEASED, OutputForm
from beam_partition.graph.shuffles import Mail
from beam_partition.graph.spending import spending_on
from beam_partition.graph.windows import Chunks, buffered, check_windowing
from beam_partition.inputs import fields
from beam_partition.inputs.names.encoding import checked_length, encode_key
from beam_partition.kernels.pairs import identify_keys, shard_of
from beam_partition.kernels.randomness import PUBLIC_ROUTER
from beam_partition.privacy.budgets.shares import BudgetArgument, requested_budget
from beam_partition.strategies.catalog import CURVES, make_weighted_plan
from beam_partition.strategies.releases import KeyState, Release
from beam_partition.strategies.reports.describe import report_of
from beam_partition.strategies.reports.report import Report

_KEYS_AT_ONCE = 1 << 14  # In a batch. A round figure: enough to spread the cost of a call into NumPy.
_FINEST_EXPONENT = 1074  # Every float is a whole number of 2^-1074, so sums in that unit are exact.

# The grid and the factor that pays for it are those of docs/proofs/rounds.md, "A caller's own weights".
_GRID = 1 << 36  # Weights are cut down to whole numbers of 1/_GRID sensitivities.
_PAYS_FOR_GRID = 1 - 2.0**-10
_MAX_WEIGHT = 1 << 17  # In sensitivities. Up to here a float's 53 bits hold a weight on the grid exactly.
# Heavier keys are clipped to _MAX_WEIGHT, so a budget must release a key of that weight almost surely.
_MIN_CHANCE_AT_MAX_WEIGHT = 0.999

_Totals = list[tuple[bytes, int]]  # A batch of encoded keys, each with its exact total.


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class SelectWeighted(Explained):
    """(key, weight) pairs in, the keys that can be published out, by the SNAPS curve.

    A key's weights are added up. Each must be a finite number, and not negative. An element may also be a
    record with the fields `key` and `weight`. Each use of the transform, and each run, spends the budget.

    The guarantee rests on the caller's word, which nothing checks: adding one user moves the totals by at
    most `sensitivity` in Lr norm, and takes at most `max_partitions_per_user` of them between zero and
    non-zero. One user may change 2^26 totals (2^40 when r = 2), or under the staircase only
    `max_partitions_per_user`.

    Args:
        epsilon: The budget's epsilon, from 0.01 to 20.
        delta: The budget's delta, from 1e-15 to 0.01.
        sensitivity: The most that one user moves the vector of totals, in Lr norm.
        max_partitions_per_user: The most keys that one user takes from a total of zero to a positive one,
            from 1 to 100,000.
        budget: In place of `epsilon` and `delta`: a `RenyiBudget` or a `SharedBudget.share(...)`. SNAPS
            cannot keep a zCDP budget.
        r: The order of the norm. It is at least 1, and for the continuous curve at most 2.
        curve: "continuous", or "staircase" for the curve of Harrison and Manurangsi's paper.
        per_window: Accept input in fixed or sliding windows, and spend the budget once in each window.
        insecure_seed: Fix all random draws, for tests. The output is then not private.

    Raises:
        ValueError: If an argument is bad, or the budget is too small to release any key. Applying the
            transform raises it for windowing that would spend more than was asked for, and for an overspent
            shared budget.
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
        self._rule = self._plan.branches[0][0].release
        if self._rule.chance(_MAX_WEIGHT) < _MIN_CHANCE_AT_MAX_WEIGHT:
            raise ValueError(f"this budget is too small: a key would need over {_MAX_WEIGHT:,} sensitivities")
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
            return marked_private(self._selected(weights))

    def _selected(self, weights: beam.PCollection[Any]) -> beam.PCollection[Any]:
        totals = (
            weights
            | "Encode" >> beam.Map(_encode).with_output_types(tuple[bytes, Any])
            | "Add up" >> beam.CombinePerKey(_ExactSum())  # type: ignore[no-untyped-call]
        )
        chunks = totals | "Batch" >> buffered(totals, partial(Chunks, _KEYS_AT_ONCE))
        # The layout is needed only for its secret, so the sizes that it is given are empty.
        stats = chunks | "Measure" >> beam.Map(lambda _: InputStats())
        layout = stats | "Make layout" >> MakeLayout(Sharding(), self._insecure_seed)
        rule = shuffles.as_side_input(weights.pipeline, self._rule)
        released = with_layout("Select", _Select(self._sensitivity), chunks, layout, rule)[RELEASED]
        return publish.published([released], OutputForm(), self._plan).keys


class _ExactSum(beam.CombineFn):
    """Adds floats as whole numbers, so that a total has no rounding and does not depend on the order."""

    def create_accumulator(self) -> int:
        return 0

    def add_input(self, total: int, weight: float) -> int:
        return total + _as_whole_number(weight)

    def merge_accumulators(self, totals: Any) -> int:
        return sum(totals)

    def extract_output(self, total: int) -> Any:
        return total

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.PickleCoder()  # The usual integer coder stops at 64 bits.


class _Select(StepWithLayout):
    """Puts batches of totals on the grid, applies the release rule, and addresses the released keys."""

    def __init__(self, sensitivity: float) -> None:
        super().__init__(RELEASED)
        self._unit = _as_whole_number(sensitivity / _PAYS_FOR_GRID)

    def spread(self, totals: _Totals, groups: int) -> Iterator[tuple[int, _Totals]]:
        group_of = shard_of(PUBLIC_ROUTER.identify(_names(totals)), groups)
        for group in np.unique(group_of).tolist():
            yield group, [totals[position] for position in np.flatnonzero(group_of == group).tolist()]

    def send(self, batches: Iterator[_Totals], layout: Layout, rule: Release) -> Iterator[Mail]:
        for totals in batches:
            yield from self._send_batch(totals, layout, rule)

    def _send_batch(self, totals: _Totals, layout: Layout, rule: Release) -> Iterator[Mail]:
        names = _names(totals)
        # A positive total stays positive, so that rounding moves no key between zero and non-zero.
        on_grid = [
            min(max(total * _GRID // self._unit, total > 0), _MAX_WEIGHT * _GRID) for _, total in totals
        ]
        state = KeyState.start(identify_keys(names, layout.secret))
        state = rule.apply(state, np.array(on_grid, np.float64) / _GRID, layout.secret.derive("release", 0))
        return publish.send_keys(layout, state, names)


def _names(totals: _Totals) -> pa.LargeBinaryArray:
    return pa.array([name for name, _ in totals], pa.large_binary())


def _key_and_weight(pair: Any) -> Sequence[Any]:
    """By name if the fields are `key` and `weight`, and otherwise by position."""
    record = None if type(pair) is tuple else fields.fields_of(pair)
    if record is not None and "key" in record and "weight" in record:
        return record["key"], record["weight"]
    if isinstance(pair, tuple | list | beam.Row) and len(both := tuple(pair)) == 2:
        return both
    raise InputError(f"an element of type {type(pair).__name__} is not a (key, weight) pair")


def _encode(pair: Any) -> tuple[bytes, float]:
    key, weight = _key_and_weight(pair)
    if (
        isinstance(weight, bool)
        or not isinstance(weight, numbers.Real | Decimal)
        or not 0 <= float(weight) < math.inf
    ):
        raise InputError("a weight is negative, infinite or not a number")
    return checked_length(encode_key(key), "key"), float(weight)


def _as_whole_number(value: float) -> int:
    """The float in units of 2^-_FINEST_EXPONENT, exactly."""
    numerator, denominator = value.as_integer_ratio()
    return (numerator << _FINEST_EXPONENT) // denominator
