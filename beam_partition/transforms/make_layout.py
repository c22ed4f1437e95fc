"""Starting a run: measuring the input, drawing the secret, and handing both to the next step.

Every step must see the same secret, also on a retry, or the budget is spent twice (docs/proofs/execution.md,
"Randomness").
"""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow

from beam_partition.engine.layout import Layout, Sharding, Size, agreed
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.shapes import Shapes
from beam_partition.transforms.shuffles import Addressed, TaggedDoFn, runner_names
from beam_partition.transforms.windows import is_global, sum_or_none

_MAY_BE_PRISM = ("PrismRunner", "SwitchingDirectRunner")  # Beam's default runner may hand a job to Prism.
# Where items meet their layout in a shuffle, a window's items are spread over so many groups. A round figure:
# more groups occupy more workers, and each needs a copy of the layout.
_GROUPS = 256
_IN_ELEMENT = "in element"  # Passed in place of the side input when each element is (item, layout).


@dataclass(frozen=True)
class InputStats:
    """What a run must know of its input before it starts. Those of single batches add up."""

    size: Size = Size()
    fields_seen: FieldsSeen = field(default_factory=FieldsSeen)
    known_types: Shapes = frozenset()

    def __add__(self, other: InputStats) -> InputStats:
        return InputStats(
            self.size + other.size, self.fields_seen + other.fields_seen, self.known_types | other.known_types
        )


class MakeLayout(beam.PTransform[Any, Any]):
    """InputStats in, one Layout for each window out. A worker draws the secret, so no graph holds it."""

    def __init__(self, sharding: Sharding, insecure_seed: int | None) -> None:
        self._sharding = sharding
        self._insecure_seed = insecure_seed

    def expand(self, stats: beam.PCollection[Any]) -> beam.PCollection[Any]:
        layouts: beam.PCollection[Any] = (
            stats
            | "One key" >> beam.Map(lambda each: (0, each)).with_output_types(Addressed)
            | "Total" >> beam.CombinePerKey(sum_or_none)
            | "Draw secret"
            >> beam.Map(_draw_layout, self._sharding, self._insecure_seed).with_output_types(Addressed)
            # A step that fails starts again from the last shuffle, and so does not draw again.
            | "Make durable" >> beam.GroupByKey()
            | "Pick one draw" >> beam.MapTuple(_pick_one)
        )
        return layouts


class DoFnWithLayout(TaggedDoFn):
    """The base of the step that takes the layout from MakeLayout. Later steps find it in their elements.

    Apply it to the input and the first argument that `with_layout` gives.
    """

    def process_with_layout(self, item: Any, layout: Layout, side: Any, /) -> Iterator[Any]:
        """Yields the outputs for one item. `side` is any further side input."""
        raise NotImplementedError

    def process(self, element: Any, layout: Any, side: Any = None) -> Iterator[Any]:
        item, layout = element if layout == _IN_ELEMENT else (element, layout)
        if layout is None:
            raise RuntimeError(
                "the runner started a window before its side input was ready, as Prism does behind a "
                "job endpoint: use --runner PrismRunner"
            )
        yield from self.process_with_layout(item, layout, side)


def with_layout(
    items: beam.PCollection[Any], layouts: beam.PCollection[Any]
) -> tuple[beam.PCollection[Any], Any]:
    """The input and the first argument for a DoFnWithLayout step.

    A side input saves a shuffle of the rows. It also keeps the secret on Spark, which recomputes a lost
    shuffle, but collects a side input once, in its driver. Two cases need the shuffle all the same:
    a late row of a stream may find no side input, and Prism runs a bundle with all the elements that wait,
    but with the side inputs of only those windows that the watermark has passed.
    """
    runner = runner_names(items.pipeline)
    if is_global(items) or (items.is_bounded and runner.isdisjoint(_MAY_BE_PRISM)):
        # Empty input has no layout, and no element that asks for one.
        return items, beam.pvalue.AsSingleton(layouts, default_value=None)
    if "SparkRunner" in runner:
        raise ValueError(
            "Spark may recompute the secret of a stream's window, which would spend the budget twice: "
            "run unbounded input on another runner"
        )
    spread = items | "Spread items" >> beam.Map(_to_any_group).with_output_types(Addressed)
    copies = layouts | "Copy layout" >> beam.FlatMap(_to_every_group).with_output_types(Addressed)
    groups = (spread, copies) | "Meet layout join" >> beam.Flatten() | "Meet layout" >> beam.GroupByKey()
    return groups | "Attach layout" >> beam.FlatMap(_attach).with_output_types(Any), _IN_ELEMENT


def _to_any_group(item: Any) -> Addressed:
    return random.randrange(_GROUPS), item


def _to_every_group(layout: Layout) -> list[Addressed]:
    return [(group, layout) for group in range(_GROUPS)]


def _attach(group: Addressed) -> Iterator[tuple[Any, Layout]]:
    """Pairs each item with the layout. A group with no layout has only late items, which are dropped.

    It reads the group twice, since that may not fit in memory.
    """
    if layouts := [item for item in group[1] if type(item) is Layout]:
        layout = agreed(layouts)
        yield from ((item, layout) for item in group[1] if type(item) is not Layout)


def _draw_layout(
    total: Addressed, sharding: Sharding, seed: int | None, in_window: Any = beam.DoFn.WindowParam
) -> Addressed:
    stats, secret = total[1], Secret.draw(seed)
    if isinstance(in_window, GlobalWindow):
        stats.fields_seen.check()
    else:
        # A field that one window's rows all lack may be in another's, but one person must never be two.
        FieldsSeen(mixed=stats.fields_seen.mixed & {"user"}).check()
        # With a seed, this is what makes the windows' draws differ.
        secret = secret.derive("window", in_window.start.micros, in_window.end.micros)
    return 0, replace(sharding.layout(stats.size, secret), known_types=stats.known_types)


def _pick_one(_: int, layouts: Iterable[Layout]) -> Layout:
    """If a retry has left several layouts, picks the same one whatever their order."""
    return min(layouts, key=lambda layout: layout.secret.derive("mark").material)
