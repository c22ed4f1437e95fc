"""The Beam steps of SelectWeighted: exact totals of a caller's weights, and a coin for each key."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_partition.engine.layout import Layout, Sharding
from beam_partition.errors import InputError
from beam_partition.graph import publish, shuffles
from beam_partition.graph.make_layout import InputStats, MakeLayout, StepWithLayout, with_layout
from beam_partition.graph.publish import RELEASED, OutputForm
from beam_partition.graph.shuffles import Mail
from beam_partition.graph.windows import Chunks, buffered
from beam_partition.inputs import fields
from beam_partition.inputs.names.encoding import checked_length, encode_key
from beam_partition.kernels.pairs import identify_keys, shard_of
from beam_partition.kernels.randomness import PUBLIC_ROUTER
from beam_partition.strategies.plan import Plan
from beam_partition.strategies.releases import KeyState, Release

_KEYS_AT_ONCE = 1 << 14  # In a batch. A round figure: enough to spread the cost of a call into NumPy.
_FINEST_EXPONENT = 1074  # Every float is a whole number of 2^-1074, so sums in that unit are exact.

# The grid and the factor that pays for it are those of docs/proofs/rounds.md, "A caller's own weights".
_GRID = 1 << 36  # Weights are cut down to whole numbers of 1/_GRID sensitivities.
_PAYS_FOR_GRID = 1 - 2.0**-10
MAX_WEIGHT = 1 << 17  # In sensitivities. Up to here a float's 53 bits hold a weight on the grid exactly.

_Totals = list[tuple[bytes, int]]  # A batch of encoded keys, each with its exact total.


def selected(
    weights: beam.PCollection[Any], plan: Plan, sensitivity: float, insecure_seed: int | None
) -> beam.PCollection[Any]:
    """Adds up each key's weights, and gives the keys that the plan's one release rule lets out."""
    totals = (
        weights
        | "Encode" >> beam.Map(_encode).with_output_types(tuple[bytes, Any])
        | "Add up" >> beam.CombinePerKey(_ExactSum())  # type: ignore[no-untyped-call]
    )
    chunks = totals | "Batch" >> buffered(totals, partial(Chunks, _KEYS_AT_ONCE))
    # The layout is needed only for its secret, so the sizes that it is given are empty.
    stats = chunks | "Measure" >> beam.Map(lambda _: InputStats())
    layout = stats | "Make layout" >> MakeLayout(Sharding(), insecure_seed)
    rule = shuffles.as_side_input(weights.pipeline, plan.branches[0][0].release)
    released = with_layout("Select", _Select(sensitivity), chunks, layout, rule)[RELEASED]
    return publish.published([released], OutputForm(), plan).keys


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
            min(max(total * _GRID // self._unit, total > 0), MAX_WEIGHT * _GRID) for _, total in totals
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
