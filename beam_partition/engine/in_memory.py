"""The public functions that select and count keys in this process, with no pipeline."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from beam_partition.engine.public_arguments import Counting, Selecting
from beam_partition.engine.results import Counts, Keys, counts_of, keys_of
from beam_partition.engine.selection import Selection, checked_call, warn_if_default_counts
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.errors import InputError
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of, key_column_types
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys import given, placeholders, shapes
from beam_partition.outputs.frames import KeyFrame
from beam_partition.signatures import takes
from beam_partition.strategies.counts.summary import Summary

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(Selecting)
def select_partitions(
    data: Any, epsilon: float | None = None, delta: float | None = None, **arguments: Unpack[Selecting]
) -> Keys:
    """Selects the keys that can be published, with user-level differential privacy, in this process.

    It does what the transform `SelectPartitions` does, on all cores and with no pipeline. Each call spends
    the budget.

    Args:
        data: A pandas, Polars or Arrow table, an Arrow dataset or stream, or an iterable of rows or tables. A
            row is a (user, key) pair, a dict, a named tuple or another record.
        epsilon: The privacy loss, from 0.01 to 20. Lower is more private, and 1 is a common choice.
        delta: The chance that the bound from `epsilon` fails, from 1e-15 to 0.01. Keep it well below 1
            divided by the number of users.
        {arguments}

    Returns:
        A list of keys, with the methods `to_pandas`, `to_polars` and `to_arrow`. With `estimate_coverage` it
        has the attribute `summary`, which is a `Summary`.

    Raises:
        ValueError: If an argument is bad, or a shared budget is overspent.
        InputError: If the data cannot be read, or will not fit in memory.

    Example:
        >>> import beam_partition as bp
        >>> pairs = [(user, "weather") for user in range(100)] + [(7, "my home address")]
        >>> bp.select_partitions(pairs, epsilon=1.0, delta=1e-9)
        ['weather']
    """
    row_format, select = checked_call(epsilon, delta, arguments)
    selection = select(has_known_keys=arguments["known_keys"] is not None)
    return keys_of(*_run(selection, data, arguments["known_keys"], row_format))


@takes(Counting)
def count_partitions(
    data: Any, epsilon: float | None = None, delta: float | None = None, **arguments: Unpack[Counting]
) -> Counts:
    """Selects keys and counts their users, with user-level differential privacy, in this process.

    It does what the transform `CountPartitions` does, on all cores and with no pipeline. Each call spends the
    budget, which covers keys and counts together. Noise may raise or lower a count, so a known key with few
    users may get a negative count. Counts also tend to be too low, because a user with very many keys counts
    for less than 1 on each.

    Args:
        data: A pandas, Polars or Arrow table, an Arrow dataset or stream, or an iterable of rows or tables. A
            row is a (user, key) pair, a dict, a named tuple or another record.
        epsilon: The privacy loss, from 0.01 to 20. Lower is more private, and 1 is a common choice.
        delta: The chance that the bound from `epsilon` fails, from 1e-15 to 0.01. Keep it well below 1
            divided by the number of users.
        {arguments}

    Returns:
        A dict from each key to its noisy number of users. Its attribute `summary` is a `Summary`, which
        gives each count's interval. `to_pandas`, `to_polars` and `to_arrow` give keys, counts and intervals.

    Raises:
        ValueError: If an argument is bad, or a shared budget is overspent.
        InputError: If the data cannot be read, or will not fit in memory.

    Example:
        >>> import beam_partition as bp
        >>> pairs = [(user, key) for user in range(1000) for key in ("news", "weather")]
        >>> counts = bp.count_partitions(pairs, epsilon=1.0, delta=1e-9, strategy="auto")
        >>> sorted(counts), counts.summary.released
        (['news', 'weather'], 2)
    """
    row_format, select = checked_call(epsilon, delta, arguments)
    selection = select(has_known_keys=arguments["known_keys"] is not None)
    warn_if_default_counts(arguments["strategy"], arguments["max_partitions_per_user"], row_format.key.sets)
    released, frame, summary = _run(selection, data, arguments["known_keys"], row_format)
    counts = counts_of(released, frame, summary or selection.summary_of(len(released)))
    if len(counts) < len(released):
        raise InputError(
            "some released keys differ only in their type, as 1, 1.0 and True do, and a dict cannot hold "
            "them apart: give key_type"
        )
    return counts


def _run(
    selection: Selection, data: Any, known_keys: Iterable[Any] | None, row_format: RowFormat
) -> tuple[list[Any], KeyFrame, Summary | None]:
    """Spends any share, and gives the keys or (key, count) pairs, their columns and any summary."""
    rows = batches_of(data, row_format)
    given.check_apart(known_keys, data)
    known_batches = [] if known_keys is None else placeholders.batches_of(known_keys, row_format, data)
    known_types: shapes.Shapes = frozenset().union(
        *(placeholders.types_to_match(batch, row_format) for batch in known_batches)
    )
    column_types = key_column_types(data, row_format)
    times = shapes.shape_of_times(column_types, row_format.key.is_tuple)
    shapes.check_zones(frozenset({times}), known_types)
    # No row has been read so far. From here on an error may depend on one, so the share is never given back.
    if selection.share:
        selection.share.spend()
    driver = ThreadedDriver(selection.plan, Secret.draw(selection.insecure_seed))
    released, summary = driver.run([lambda _: itertools.chain(known_batches, rows)], known_types=known_types)
    return released, KeyFrame.of(row_format, column_types), summary
