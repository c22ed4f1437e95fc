"""The public transform that selects keys from rows, and counts their users."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import apache_beam as beam

from beam_partition.engine.public_arguments import CountingOnBeam
from beam_partition.engine.selection import warn_if_default_counts
from beam_partition.graph.selection_transform import SelectionTransform
from beam_partition.signatures import takes

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(CountingOnBeam)
@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class CountPartitions(SelectionTransform):
    """Turns rows into (key, noisy number of users) pairs, with user-level differential privacy.

    An element of the input is a row, or a whole Arrow, pandas or Polars table. One budget covers keys and
    counts. It is spent each time that the transform is applied, and again each time that the pipeline runs.
    Noise may raise or lower a count, so a known key with few users may get a negative count. Counts also tend
    to be too low, because a user with very many keys counts for less than 1 on each.

    With "auto" or `estimate_coverage`, the output has the attribute `summary`: a PCollection with one
    `Summary` for each window in which a key is released. It gives the count cap that the run chose, and the
    size of its noise.

    Args:
        epsilon: The privacy loss, from 0.01 to 20. Lower is more private, and 1 is a common choice.
        delta: The chance that the bound from `epsilon` fails, from 1e-15 to 0.01. Keep it well below 1
            divided by the number of users.
        {arguments}

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for windows or triggers that would
            spend the budget more often than you asked for, for a field that the rows' schema lacks, and for
            an overspent shared budget.
        InputError: In the running job, if a row cannot be read.

    Example:
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> pairs = [(user, "weather") for user in range(1000)]
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     counts = pipeline | beam.Create(pairs) | bp.CountPartitions(1.0, 1e-9, strategy="auto")
        ...     _ = counts | beam.MapTuple(lambda key, count: print(key, round(count, -3)))
        weather 1000
    """

    def __init__(
        self, epsilon: float | None = None, delta: float | None = None, **arguments: Unpack[CountingOnBeam]
    ) -> None:
        super().__init__(epsilon, delta, arguments)
        sets = self._options.row_format.key.sets
        warn_if_default_counts(arguments["strategy"], arguments["max_partitions_per_user"], sets)

    @property
    def max_error(self) -> int:
        """The most that noise moves a count. With "auto", the chance of more is under 2^-100."""
        return max(noise.max_error for noise in self._selection.noises)

    def error_bound(self, confidence: float) -> int:
        """The noise on a count is at most this, with the probability `confidence`.

        This is the worst case over every count cap that "auto" may choose. The run's `Summary` has the bound
        for the one it chose.
        """
        return max(noise.error_bound(confidence) for noise in self._selection.noises)
