"""Bounding, the first step of a selection: each user keeps a limited number of keys."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import apache_beam as beam
from apache_beam.typehints import typehints

from beam_partition.engine import blocks
from beam_partition.engine.layout import Sharding
from beam_partition.engine.public_arguments import PerUser
from beam_partition.graph import parts, shuffles, type_hints
from beam_partition.graph.per_user_transform import PerUserTransform
from beam_partition.graph.sharding import pieces_by_user_shard
from beam_partition.graph.shuffles import Group
from beam_partition.inputs.names.encoding import decoded
from beam_partition.kernels.pairs import Retention
from beam_partition.signatures import takes
from beam_partition.strategies.catalog import DEFAULT_CAP

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(PerUser)
@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(tuple[Any, Any])
class BoundContributions(PerUserTransform):
    """Turns rows into distinct (user, key) pairs, and keeps a limited random sample of each user's keys.

    The output is not private, and no budget is spent. If one user's id is written in several ways, such as 7
    and "007", the output uses one of them.

    Args:
        max_partitions_per_user: The cap, which is the most distinct keys that one user keeps. It is from 1
            to 100,000. A user with more keeps a random sample of them.
        {arguments}

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for windowed input without
            `per_window`, and for a field that the rows' schema lacks.
        InputError: In the running job, if a row cannot be read.

    Example:
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> pairs = [("ann", key) for key in "abcde"] + [("bob", "a"), ("bob", "a")]
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     bounded = pipeline | beam.Create(pairs) | bp.BoundContributions(2)
        ...     _ = bounded | beam.Keys() | beam.combiners.ToList() | beam.Map(sorted) | beam.Map(print)
        ['ann', 'ann', 'bob']
    """

    _EFFECT = "Each user keeps at most {cap:,} distinct keys, drawn at random whatever other users hold."

    def __init__(self, max_partitions_per_user: int = DEFAULT_CAP, **arguments: Unpack[PerUser]) -> None:
        super().__init__(max_partitions_per_user, arguments)

    def expand(self, rows: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Adds the shuffle by user to the pipeline, and returns the sampled pairs."""
        self._options.check(rows)
        options, retention = self._options, Retention(self._cap)
        pieces = pieces_by_user_shard(rows, options, Sharding(options.num_shards), retention)
        pair_type = typehints.Tuple[Any, type_hints.key_type(rows.element_type, options.row_format)]
        sample = beam.FlatMap(_sampled_pairs, retention).with_output_types(pair_type)
        pairs: beam.PCollection[Any] = shuffles.grouped("Build blocks", pieces) | "Sample" >> sample
        return pairs


def _sampled_pairs(group: Group, retention: Retention) -> Iterator[tuple[Any, Any]]:
    layout, pieces = shuffles.streamed(parts.joined(group[1]))
    pairs = blocks.gather(pieces, retention, layout.secret).pairs()
    yield from zip(decoded(pairs.users), decoded(pairs.keys), strict=True)
