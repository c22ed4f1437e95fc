"""Keeps the number of paths through the job's graph small, for Flink 1.

State that waits for its next step skips the shuffles in between, so the paths multiply with every round.
Flink 1's batch optimizer walks each of them, and with relays or many rounds it would never finish. Past a
limit, all that waits goes through every shuffle, in one collection. That costs copies, and adds no path.
Each output is then a numbered lane of that collection.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_partition.graph import parts, runners, shuffles
from beam_partition.graph.shuffles import Element, Group, GroupStep, Outputs

# The most paths through the rounds. The steps before and after them multiply it. A round figure: a lower one
# copies state in more rounds, and a higher one keeps a job longer in Flink's optimizer.
MAX_PATHS = 5000

_JOINING = 0  # The lane of parts that come from a PCollection of their own, and so are for the step at hand.


def max_paths(pipeline: beam.Pipeline) -> float:
    return MAX_PATHS if runners.may_be_flink(pipeline) else math.inf


class ShuffleChain:
    """Builds a series of shuffled steps, through which at most about `limit` paths lead.

    An output is a PCollection at first, and past the limit only the number of a lane. Callers pass either
    kind on to later steps, and get real PCollections from `collections`.
    """

    def __init__(self, limit: float) -> None:
        self._limit = limit
        # How many paths lead to each output, counted from the first step of the chain.
        self._paths: dict[beam.PCollection[Any], int] = {}
        self._carried: list[beam.PCollection[Any]] = []  # Past the limit, the collection with all the lanes.
        self._last_lane = _JOINING

    def shuffled(
        self, label: str, step: GroupStep, inputs: Sequence[Any], *side: Any, reused: Collection[Any] = ()
    ) -> Outputs:
        """Like `shuffles.shuffled`. `reused` are those of the inputs that a later step takes too."""
        paths = sum(self._paths.get(each, 1) for each in inputs)
        if not self._carried and paths <= self._limit:
            outputs = shuffles.shuffled(label, step, inputs, *side)
            self._paths |= dict.fromkeys(outputs.values(), paths)
            return outputs
        lanes = {tag: lane for lane, tag in enumerate(step.tags, self._last_lane + 1)}
        self._last_lane += len(lanes)
        joining, taken = _by_kind(inputs)
        passing = _PassingThrough(step, lanes, {_JOINING, *taken}, {_JOINING, *taken} - set(reused))
        groups = shuffles.grouped(label, [*self._carried, *joining])
        self._carried = [groups | label >> beam.ParDo(passing, *side).with_output_types(Element)]
        return lanes

    def collections(self, outputs: Sequence[Any]) -> list[beam.PCollection[Element]]:
        """PCollections with the elements of these outputs, for use after the chain's last step."""
        collections, lanes = _by_kind(outputs)
        if lanes:
            collections.append(self._carried[0] | "Leave the chain" >> beam.Filter(_is_in, lanes))
        return collections


def _by_kind(outputs: Sequence[Any]) -> tuple[list[beam.PCollection[Element]], set[int]]:
    """(the PCollections, the lanes)."""
    lanes = {each for each in outputs if isinstance(each, int)}
    return [each for each in outputs if not isinstance(each, int)], lanes


class _PassingThrough(beam.DoFn):
    """Runs a step on the lanes that it takes, and passes on, unopened, the parts that are still needed.

    `lanes` has the lane of each of the step's outputs. `used_up` are the lanes that no later step takes.
    """

    def __init__(self, step: GroupStep, lanes: dict[str, int], taken: set[int], used_up: set[int]) -> None:
        self._step, self._lanes, self._taken, self._used_up = step, lanes, taken, used_up

    def process(self, group: Group, side: Any = None) -> Iterator[Element]:
        node, for_step = group[0], []
        for part in group[1]:
            lane = parts.lane_of(part)
            if lane in self._taken:
                for_step.append(part)
            if lane not in self._used_up:
                yield node, part
        for mail in self._step.run((node, for_step), side) if for_step else ():
            for part in parts.cut(mail.layout, mail.item, compress=True, lane=self._lanes[mail.tag]):
                yield mail.node, part


def _is_in(element: Element, lanes: set[int]) -> bool:
    return parts.lane_of(element[1]) in lanes
