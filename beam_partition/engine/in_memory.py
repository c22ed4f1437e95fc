"""The public functions that select and count keys in this process, with no pipeline."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

from beam_partition.engine.selection import Selection
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.errors import InputError
from beam_partition.inputs.names.key_types import KeyTypeArgument
from beam_partition.inputs.row_format import RowFormat, Selector
from beam_partition.inputs.tables.rows import batches_of, key_column_types
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys import given, placeholders, shapes
from beam_partition.privacy.shared_budget import BudgetArgument
from beam_partition.strategies.summary import Summary


class Keys(list[Any]):
    """Released keys, with the `summary` of their run."""

    summary: Summary


class Counts(dict[Any, int]):
    """Released keys and their noisy counts, with the `summary` of their run."""

    summary: Summary


def select_partitions(
    data: Any,
    epsilon: float | None = None,
    delta: float | None = None,
    *,
    budget: BudgetArgument = None,
    user: Selector | None = None,
    key: Selector | None = None,
    strategy: str = "auto",
    max_partitions_per_user: int | None = None,
    rounds: int | None = None,
    min_users: int = 1,
    curve: str = "continuous",
    known_keys: Iterable[Any] | None = None,
    estimate_coverage: bool = False,
    key_type: KeyTypeArgument = None,
    explode: bool = False,
    drop_missing_users: bool = False,
    drop_bad_rows: bool = False,
    insecure_seed: int | None = None,
) -> Any:
    """Selects the keys that can be published, with user-level differential privacy, in this process.

    It runs the same plan as `SelectPartitions`, on all cores. Each call spends the budget.

    Args:
        data: A pandas, Polars or Arrow table, an Arrow dataset or stream, or an iterable of rows or tables. A
            row is a (user, key) pair, a dict, a named tuple or another record.
        epsilon: The budget's epsilon, from 0.01 to 20.
        delta: The budget's delta, from 1e-15 to 0.01.
        budget: In place of `epsilon` and `delta`: a `ZcdpBudget`, a `RenyiBudget` or a
            `SharedBudget.share(...)`.
        user: Who a row belongs to: a field name, a list of names or a function of the row. Leave out both
            `user` and `key` for (user, key) pairs, or for fields named `user` and `key`.
        key: A row's key: a field name, a list of names, which gives tuples, or a function of the row.
        strategy: One of `STRATEGIES`. "auto" adapts to the data, and needs no tuning.
        max_partitions_per_user: The cap, from 1 to 100,000. A user with more distinct keys keeps a random
            sample. Each strategy has its own default, and "auto" takes the cap as an upper limit.
        rounds: The most passes over the data that "auto" may make, from 1 to 64, and 12 by default. More
            passes tend to release more keys.
        min_users: No key with fewer users is released, unless it is known.
        curve: "continuous", or "staircase" for the SNAPS curve of Harrison and Manurangsi's paper, which
            "weighted-snaps", "sips-snaps" and "greedy-snaps" can use.
        known_keys: Keys that always come out, as an iterable or a table. They get no protection, so they must
            be public, as an earlier release is. No user spends weight on them. Without `key_type`, a released
            key of a type that no known key has is an error, at the end of the run.
        estimate_coverage: Spend a little of the budget on estimating the share of distinct (user, key) pairs
            whose key is released. The estimate is in the `summary`.
        key_type: A type such as `str` or `int` to convert keys to, or a tuple with one for each part of the
            key. By default keys keep their types, so 7 and "7" are two keys.
        explode: Make each item of a list a key. Otherwise a list is one key, a tuple.
        drop_missing_users: Drop rows whose user is null or blank. Otherwise they are an error.
        drop_bad_rows: Drop those rows, and any other whose user or key cannot be read.
        insecure_seed: Fix all random draws, for tests. The output is then not private.

    Returns:
        A list of keys. With `estimate_coverage` it has the attribute `summary`, which is a `Summary`.

    Raises:
        ValueError: If an argument is bad, or a shared budget is overspent.
        InputError: If the data cannot be read, or will not fit in memory.

    Example:
        >>> import beam_partition as bp
        >>> pairs = [(user, "weather") for user in range(100)] + [(7, "my home address")]
        >>> bp.select_partitions(pairs, epsilon=1.0, delta=1e-9)
        ['weather']
    """
    selection = Selection.of_keys(
        epsilon,
        delta,
        budget,
        strategy=strategy,
        max_partitions_per_user=max_partitions_per_user,
        rounds=rounds,
        min_users=min_users,
        curve=curve,
        has_known_keys=known_keys is not None,
        estimate_coverage=estimate_coverage,
        insecure_seed=insecure_seed,
    )
    row_format = RowFormat.of(user, key, drop_missing_users, drop_bad_rows, explode, key_type)
    released, summary = _run(selection, data, known_keys, row_format)
    if summary is None:
        return released
    keys = Keys(released)
    keys.summary = summary
    return keys


def count_partitions(
    data: Any,
    epsilon: float | None = None,
    delta: float | None = None,
    *,
    budget: BudgetArgument = None,
    user: Selector | None = None,
    key: Selector | None = None,
    strategy: str = "one-pass",
    max_partitions_per_user: int | None = None,
    count_share: float | None = None,
    rounds: int | None = None,
    min_users: int = 1,
    known_keys: Iterable[Any] | None = None,
    estimate_coverage: bool = False,
    key_type: KeyTypeArgument = None,
    explode: bool = False,
    drop_missing_users: bool = False,
    drop_bad_rows: bool = False,
    insecure_seed: int | None = None,
) -> Counts:
    """Selects keys and counts their users, with user-level differential privacy, in this process.

    It runs the same plan as `CountPartitions`, on all cores. Each call spends the budget, which covers keys
    and counts together. Noise has mean 0, so the count of a rare known key may be negative. The cap biases
    counts low.

    Args:
        data: A pandas, Polars or Arrow table, an Arrow dataset or stream, or an iterable of rows or tables. A
            row is a (user, key) pair, a dict, a named tuple or another record.
        epsilon: The budget's epsilon, from 0.01 to 20.
        delta: The budget's delta, from 1e-15 to 0.01.
        budget: In place of `epsilon` and `delta`: a `ZcdpBudget`, a `RenyiBudget` or a
            `SharedBudget.share(...)`.
        user: Who a row belongs to: a field name, a list of names or a function of the row. Leave out both
            `user` and `key` for (user, key) pairs, or for fields named `user` and `key`.
        key: A row's key: a field name, a list of names, which gives tuples, or a function of the row.
        strategy: "auto" selects keys first, and then counts them. "one-pass" puts bounded noise on every
            key's count and then a threshold, which suits only users with one key.
        max_partitions_per_user: The cap, from 1 to 100,000. A user with more keys counts toward a random
            sample of this many. "auto" applies it to released keys only, and by default chooses it privately.
            For "one-pass" the default is 1.
        count_share: The share of the budget that "auto" spends on counts, from 0.01 to 0.99. By default it
            chooses one.
        rounds: The most passes over the data that "auto" may make, from 1 to 64, and 12 by default. More
            passes tend to release more keys.
        min_users: No key with fewer users is released, unless it is known.
        known_keys: Keys that always come out, as an iterable or a table. They get no protection, so they must
            be public, as an earlier release is. Each gets a noisy count, even if nobody holds it. Without
            `key_type`, a released key of a type that no known key has is an error, at the end of the run.
        estimate_coverage: Spend a little of the budget on estimating the share of distinct (user, key) pairs
            whose key is released. The estimate is in the `summary`.
        key_type: A type such as `str` or `int` to convert keys to, or a tuple with one for each part of the
            key. By default keys keep their types, so 7 and "7" are two keys.
        explode: Make each item of a list a key. Otherwise a list is one key, a tuple.
        drop_missing_users: Drop rows whose user is null or blank. Otherwise they are an error.
        drop_bad_rows: Drop those rows, and any other whose user or key cannot be read.
        insecure_seed: Fix all random draws, for tests. The output is then not private.

    Returns:
        A dict from each key to its noisy number of users. Its attribute `summary` is a `Summary`, with the
        error bound and the cap.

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
    selection = Selection.of_counts(
        epsilon,
        delta,
        budget,
        strategy=strategy,
        max_partitions_per_user=max_partitions_per_user,
        count_share=count_share,
        rounds=rounds,
        min_users=min_users,
        has_known_keys=known_keys is not None,
        estimate_coverage=estimate_coverage,
        insecure_seed=insecure_seed,
    )
    row_format = RowFormat.of(user, key, drop_missing_users, drop_bad_rows, explode, key_type)
    released, summary = _run(selection, data, known_keys, row_format)
    counts = Counts(released)
    if len(counts) < len(released):
        raise InputError(
            "some released keys differ only in their type, as 1, 1.0 and True do, and a dict cannot hold "
            "them apart: give key_type"
        )
    cap = selection.plan.max_partitions_per_user
    counts.summary = summary or Summary(len(counts), count_cap=cap, noise=selection.noises[0])
    return counts


def _run(
    selection: Selection, data: Any, known_keys: Iterable[Any] | None, row_format: RowFormat
) -> tuple[list[Any], Summary | None]:
    """Spends any share of a budget, and returns the released keys, or (key, count) pairs, and any summary."""
    rows = batches_of(data, row_format)
    given.check_apart(known_keys, data)
    known_batches = [] if known_keys is None else placeholders.batches_of(known_keys, row_format, data)
    known_types: shapes.Shapes = frozenset().union(
        *(placeholders.types_to_match(batch, row_format) for batch in known_batches)
    )
    times = shapes.shape_of_times(key_column_types(data, row_format), row_format.key.is_tuple)
    shapes.check_zones(frozenset({times}), known_types)
    # No row has been read so far. From here on an error may depend on one, so the share is never given back.
    if selection.share:
        selection.share.spend()
    driver = ThreadedDriver(selection.plan, Secret.draw(selection.insecure_seed))
    return driver.run([lambda _: itertools.chain(known_batches, rows)], known_types=known_types)
