"""A whole plan in one step, for input that is small or is in one process anyway."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from beam_partition.engine.layout import TOO_LARGE_FOR_ONE_WORKER, Layout
from beam_partition.engine.memory import TooLarge
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.errors import InputError
from beam_partition.graph import publish, shuffles
from beam_partition.graph.make_layout import StepWithLayout
from beam_partition.graph.shuffles import Arrived, GroupStep, Mail
from beam_partition.kernels.pairs import Pairs
from beam_partition.strategies.plan import Procedure


class InThisProcess(StepWithLayout):
    """The only step on a runner that is one process. It holds all rows anyway, so they come here at once."""

    def spread(self, batch: Pairs, groups: int) -> Iterator[tuple[int, Pairs]]:
        yield 0, batch

    def send(self, batches: Iterator[Pairs], layout: Layout, plan: Procedure) -> Iterator[Mail]:
        return all_rounds(layout, batches, plan)


class OnOneWorker(GroupStep):
    """The only step of a cluster's graph that has no rounds between shards.

    Its rows have waited for the layout, which stops the job if there are too many for one worker.
    """

    def receive(self, node: int, arrived: Arrived, plan: Any) -> Iterator[Mail]:
        try:
            yield from all_rounds(*shuffles.streamed(arrived), plan)
        except TooLarge:
            raise InputError(TOO_LARGE_FOR_ONE_WORKER) from None


def all_rounds(layout: Layout, pieces: Iterator[Pairs], plan: Procedure) -> Iterator[Mail]:
    """Runs the threaded driver on all the rows of a window.

    The secret was drawn before the shuffle, so a retry repeats every draw.
    """
    shards, summary = ThreadedDriver(plan, layout.secret).key_shards([lambda _: pieces])
    for state, names in shards:
        yield from publish.send_keys(layout, state, names)
    if summary:
        yield from publish.send_summary(layout, summary)
