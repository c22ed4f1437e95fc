"""Starting a run: measuring the input, drawing the secret, and handing both to the next step.

Every step must see the same secret, also on a retry, or the budget is spent twice (docs/proofs/execution.md,
"Randomness").
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow

from beam_partition.engine.layout import Layout, Sharding, Size, agreed
from beam_partition.graph import parts, runners, shuffles
from beam_partition.graph.shuffles import Element, Group, Mail, Outputs, Sender
from beam_partition.graph.windows import is_global, sum_or_none
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.kernels.randomness import PUBLIC_ROUTER, Secret
from beam_partition.known_keys.shapes import Shapes

# Where items meet their layout in a shuffle, a window's items are spread over so many groups. A round figure:
# more groups occupy more workers, and each needs a copy of the layout.
_GROUPS = 64
_NO_LAYOUT_YET = Layout(PUBLIC_ROUTER)  # Stands in the parts that are on their way to meet the layout.
_LAYOUT_LANE = 1  # Of the parts that bring it.


@dataclass(frozen=True)
class InputStats:
    """What a run must know of its input before it starts. Those of single batches add up."""

    size: Size = Size()
    fields_seen: FieldsSeen = field(default_factory=FieldsSeen)
    known_types: Shapes = frozenset()
    secrets: tuple[Secret, ...] = ()  # Those that have been proposed. A sum keeps only one.

    def __add__(self, other: InputStats) -> InputStats:
        # The same one wins whatever the order of the sum, and however often each was sent.
        secrets = sorted((*self.secrets, *other.secrets), key=lambda secret: secret.derive("mark").material)
        return InputStats(
            self.size + other.size,
            self.fields_seen + other.fields_seen,
            self.known_types | other.known_types,
            tuple(secrets[:1]),
        )


class MakeLayout(beam.PTransform[Any, Any]):
    """InputStats in, one Layout for each window out. Workers draw the secret, so no graph holds it.

    They draw before the shuffle. A step that fails starts again from the last shuffle, so no retry of a step
    that uses the secret can change it.
    """

    def __init__(self, sharding: Sharding, insecure_seed: int | None) -> None:
        self._sharding = sharding
        self._insecure_seed = insecure_seed

    def expand(self, stats: beam.PCollection[Any]) -> beam.PCollection[Any]:
        runners.check_draws_once(stats)
        layouts: beam.PCollection[Any] = (
            stats
            | "Draw secret" >> beam.Map(_with_secret, self._insecure_seed).with_output_types(tuple[int, Any])
            | "Total" >> beam.CombinePerKey(sum_or_none)
            | "Lay out" >> beam.Map(_layout_for, self._sharding)
        )
        return layouts


def _with_secret(stats: InputStats, seed: int | None) -> tuple[int, InputStats]:
    return 0, replace(stats, secrets=(Secret.draw(seed),))


def _layout_for(
    total: tuple[int, InputStats], sharding: Sharding, in_window: Any = beam.DoFn.WindowParam
) -> Layout:
    stats = total[1]
    (secret,) = stats.secrets
    if isinstance(in_window, GlobalWindow):
        stats.fields_seen.check()
    else:
        # A field that one window's rows all lack may be in another's, but one person must never be two.
        FieldsSeen(mixed=stats.fields_seen.mixed & {"user"}).check()
        # With a seed, this is what makes the windows' draws differ.
        secret = secret.derive("window", in_window.start.micros, in_window.end.micros)
    return replace(sharding.layout(stats.size, secret), known_types=stats.known_types)


class StepWithLayout:
    """The step that takes the layout from MakeLayout. Later steps find it in their elements."""

    def __init__(self, *tags: str) -> None:
        self.tags = tags

    def spread(self, item: Any, groups: int, /) -> Iterator[tuple[int, Any]]:
        """Divides an item among so many groups, by the content of each of its rows."""
        raise NotImplementedError

    def send(self, items: Iterator[Any], layout: Layout, side: Any, /) -> Iterator[Mail]:
        """The mail for some items. `side` is any further side input."""
        raise NotImplementedError

    def forward(self, item: parts.Packed, layout: Layout, /) -> Mail | None:
        """The mail for an item that can go on without being unpacked, or None if `send` must read it."""
        return None


def with_layout(
    label: str,
    step: StepWithLayout,
    items: beam.PCollection[Any],
    layouts: beam.PCollection[Any],
    *side: Any,
    all_at_once: bool = False,
) -> Outputs:
    """Applies the step to the items, with their window's layout. `all_at_once` gives one call all of them.

    The layout is a side input if it can be, which saves a shuffle of the rows. That also keeps the secret on
    Spark, which recomputes a lost shuffle, but collects a side input once, in its driver. In two cases the
    layout must meet the items in a shuffle: a late row of a stream may find no side input, and Prism runs a
    bundle with all the elements that wait, but with the side inputs of only those windows that the watermark
    has passed.
    """
    compress, groups = not runners.is_in_process(items.pipeline), 1 if all_at_once else _GROUPS

    def spread() -> beam.PCollection[Element]:
        addressing = beam.FlatMap(_spread, step, groups, compress).with_output_types(Element)
        elements: beam.PCollection[Element] = items | "Spread items" >> addressing
        return elements

    if not is_global(items) and (not items.is_bounded or runners.may_be_prism(items.pipeline)):
        copies = layouts | "Copy layout" >> beam.FlatMap(_to_every_group, groups).with_output_types(Element)
        return shuffles.applied(
            label, _LayoutInGroup(step), shuffles.grouped(label, [spread(), copies]), *side
        )
    # Empty input has no layout, and no element that asks for one.
    layout = beam.pvalue.AsSingleton(layouts, default_value=None)
    if all_at_once:
        return shuffles.applied(
            label, _LayoutBesideGroup(step), shuffles.grouped(label, [spread()]), layout, *side
        )
    # The runner stores the items until the layout is ready.
    waiting = items | "Pack" >> beam.Map(parts.packed, compress).with_output_types(bytes)
    return shuffles.applied(label, _LayoutBesideItem(step), waiting, layout, *side)


class _WithLayout(Sender):
    def __init__(self, step: StepWithLayout) -> None:
        super().__init__(*step.tags)
        self._step = step


class _LayoutBesideItem(_WithLayout):
    def run(self, item: bytes, at_side: Layout | None, other: Any, /) -> Iterator[Mail]:
        layout = _ready(at_side)
        if mail := self._step.forward(parts.Packed(item), layout):
            return iter([mail])
        return self._step.send(iter([parts.unpacked(item)]), layout, other)


class _LayoutBesideGroup(_WithLayout):
    def run(self, group: Group, at_side: Layout | None, other: Any, /) -> Iterator[Mail]:
        return self._step.send((item for _, item in parts.joined(group[1])), _ready(at_side), other)


class _LayoutInGroup(_WithLayout):
    def run(self, group: Any, other: Any, _: None, /) -> Iterator[Mail]:
        """It reads the group twice, since that may not fit in memory. With no layout, the items are late."""
        if layouts := [layout for layout, _ in _in_lane(group, _LAYOUT_LANE)]:
            items = (item for _, item in _in_lane(group, 0))
            yield from self._step.send(items, agreed(layouts), other)


def _ready(layout: Layout | None) -> Layout:
    if layout is None:
        raise RuntimeError(
            "the runner started a window before its side input was ready, as Prism does behind a "
            "job endpoint: use --runner PrismRunner"
        )
    return layout


def _in_lane(group: Group, lane: int) -> Iterable[tuple[Layout, Any]]:
    return parts.joined(part for part in group[1] if parts.lane_of(part) == lane)


def _spread(item: Any, step: StepWithLayout, groups: int, compress: bool) -> Iterator[Element]:
    for group, piece in step.spread(item, groups):
        yield from ((group, part) for part in parts.cut(_NO_LAYOUT_YET, piece, compress))


def _to_every_group(layout: Layout, groups: int) -> list[Element]:
    (part,) = parts.cut(layout, None, compress=False, lane=_LAYOUT_LANE)
    return [(group, part) for group in range(groups)]
