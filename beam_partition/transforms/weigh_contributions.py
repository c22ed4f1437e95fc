"""Weighting, the second step of a selection: each user spreads one unit of weight over their keys."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import apache_beam as beam
from apache_beam.typehints import typehints

from beam_partition.engine.public_arguments import PerUser
from beam_partition.graph import type_hints
from beam_partition.graph.per_user_transform import PerUserTransform
from beam_partition.graph.publish import OutputForm
from beam_partition.graph.rounds import run_rounds
from beam_partition.kernels.pairs import Retention
from beam_partition.signatures import takes
from beam_partition.strategies.catalog import DEFAULT_CAP
from beam_partition.strategies.plan import Procedure, Round
from beam_partition.strategies.releases import ExactWeights
from beam_partition.strategies.weightings import Uniform

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(PerUser)
@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(tuple[Any, float])
class WeighContributions(PerUserTransform):
    """Turns rows into (key, total weight) pairs. A user who keeps d keys adds 1/sqrt(d) to each of them.

    The output is not private, and no budget is spent. It has an L2 sensitivity of 1, so `SelectWeighted` can
    take it with `sensitivity=1` and the same `max_partitions_per_user`.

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
        >>> pairs = [("ann", key) for key in "abcd"] + [("bob", "a")]
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     weights = pipeline | beam.Create(pairs) | bp.WeighContributions()
        ...     _ = weights | beam.combiners.ToList() | beam.Map(sorted) | beam.Map(print)
        [('a', 1.5), ('b', 0.5), ('c', 0.5), ('d', 0.5)]
    """

    _EFFECT = "One user changes at most {cap:,} weights, by at most 1 in L2 norm."

    def __init__(self, max_partitions_per_user: int = DEFAULT_CAP, **arguments: Unpack[PerUser]) -> None:
        super().__init__(max_partitions_per_user, arguments)

    def expand(self, rows: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Adds one round to the pipeline, whose rule gives out every key with its exact weight."""
        self._options.check(rows)
        rounds = (Round(Uniform(self._cap), ExactWeights()),)
        plan = Procedure("weights", Retention(self._cap), (rounds,))
        pair_type = typehints.Tuple[type_hints.key_type(rows.element_type, self._options.row_format), float]
        return run_rounds(rows, plan, self._options, OutputForm(pair_type)).keys
