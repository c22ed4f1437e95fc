"""The public transform that selects keys from rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import apache_beam as beam

from beam_partition.engine.public_arguments import SelectingOnBeam
from beam_partition.graph.selection_transform import SelectionTransform
from beam_partition.signatures import takes

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(SelectingOnBeam)
@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class SelectPartitions(SelectionTransform):
    """Takes rows, and gives the keys that can be published with user-level differential privacy.

    An element of the input is a row, or a whole Arrow, pandas or Polars table. The budget is spent each time
    that the transform is applied, and again each time that the pipeline runs. With `estimate_coverage`, the
    output has the attribute `summary`: a PCollection with one `Summary` for each window in which a key is
    released.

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
        >>> rows = [{"id": user, "query": "weather"} for user in range(100)] + [{"id": 7, "query": "my name"}]
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     select = bp.SelectPartitions(epsilon=1.0, delta=1e-9, user="id", key="query")
        ...     _ = pipeline | beam.Create(rows) | select | beam.Map(print)
        weather
    """

    def __init__(
        self, epsilon: float | None = None, delta: float | None = None, **arguments: Unpack[SelectingOnBeam]
    ) -> None:
        super().__init__(epsilon, delta, arguments)
