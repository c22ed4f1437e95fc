"""Holding a stream's released keys back until Flink has a checkpoint that includes them.

After a failure Flink runs everything since its last checkpoint again, perhaps on other rows or with another
secret. A sink that had seen the first attempt would then show two draws.
"""

from __future__ import annotations

from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns

from beam_partition.errors import warn
from beam_partition.graph import runners


def after_checkpoint(released: beam.PCollection[Any]) -> beam.PCollection[Any]:
    """The same elements. They must come straight from a shuffle, since Flink holds a whole stage's input."""
    if released.is_bounded or not runners.may_be_flink(released.pipeline):
        return released
    if not runners.takes_checkpoints(released.pipeline):
        warn(
            "without --checkpointing_interval, a stream that Flink restarts draws again and spends its "
            "budget twice: give that option, or turn restarts off"
        )
        return released
    step = _WithStableInput(_Pass())  # type: ignore[no-untyped-call]
    held: beam.PCollection[Any] = released | "Wait for a checkpoint" >> step
    held.element_type = released.element_type
    return held


class _Pass(beam.DoFn):
    def process(self, element: Any) -> Any:
        return (element,)


class _WithStableInput(beam.ParDo):
    """Beam's model calls this RequiresStableInput. Its Python SDK has no other way to ask for it."""

    def to_runner_api_parameter(self, context: Any, **named: Any) -> Any:  # type: ignore[override]
        urn, payload = super().to_runner_api_parameter(context, **named)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload
