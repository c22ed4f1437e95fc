"""The public functions that select and count keys in this process, with no pipeline."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

from beam_partition.engine.results import Counts, Keys, counts_of, keys_of
from beam_partition.engine.selection import Selection, warn_if_default_counts
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.errors import InputError
from beam_partition.inputs.names.key_types import KeyTypeArgument
from beam_partition.inputs.row_format import KeySelector, RowFormat, Selector
from beam_partition.inputs.tables.rows import batches_of, key_column_types
from beam_partition.inputs.text.options import NgramsArgument
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys import given, placeholders, shapes
from beam_partition.outputs.frames import KeyFrame
from beam_partition.privacy.budgets.shares import BudgetArgument
from beam_partition.strategies.counts.summary import Summary


def select_partitions(
    data: Any,
    epsilon: float | None = None,
    delta: float | None = None,
    *,
    budget: BudgetArgument = None,
    user: Selector | None = None,
    key: KeySelector | None = None,
    text: Selector | None = None,
    tokenizer: str | None = None,
    ngrams: NgramsArgument = None,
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
) -> Keys:
    """Selects the keys that can be published, with user-level differential privacy, in this process.

    It runs the same plan as `SelectPartitions`, on all cores. Each call spends the budget.

    Args:
        data: A pandas, Polars or Arrow table, an Arrow dataset or stream, or an iterable of rows or tables. A
            row is a (user, key) pair, a dict, a named tuple or another record.
        epsilon: The budget's epsilon, from 0.01 to 20.
        delta: The budget's delta, from 1e-15 to 0.01.
        budget: In place of `epsilon` and `delta`: a `ZcdpBudget`, a `RenyiBudget`, a
            `SharedBudget.share(...)` or a `PeriodicBudget.period(...)`.
        user: Who a row belongs to: a field name, a list of names or a function of the row. Leave out both
            `user` and `key` for (user, key) pairs, or for fields named `user` and `key`.
        key: A row's key: a field name, a list of names, which gives tuples, or a function of the row.
            `rollup` and `key_sets` give a row several keys, one for each set of columns.
        text: In place of `key`: a field name or a function that gives a text, whose tokens are the keys.
        tokenizer: How `text` is split. "words", the default, also folds case. "whitespace" only splits.
        ngrams: How many consecutive tokens make a key: a length, by default 1, or a range such as (1, 3).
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
    row_format = RowFormat.of(
        user, key, drop_missing_users, drop_bad_rows, explode, key_type, text, tokenizer, ngrams
    )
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
        key_sets=row_format.key.sets,
        estimate_coverage=estimate_coverage,
        insecure_seed=insecure_seed,
    )
    return keys_of(*_run(selection, data, known_keys, row_format))


def count_partitions(
    data: Any,
    epsilon: float | None = None,
    delta: float | None = None,
    *,
    budget: BudgetArgument = None,
    user: Selector | None = None,
    key: KeySelector | None = None,
    text: Selector | None = None,
    tokenizer: str | None = None,
    ngrams: NgramsArgument = None,
    strategy: str | None = None,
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
        budget: In place of `epsilon` and `delta`: a `ZcdpBudget`, a `RenyiBudget`, a
            `SharedBudget.share(...)` or a `PeriodicBudget.period(...)`.
        user: Who a row belongs to: a field name, a list of names or a function of the row. Leave out both
            `user` and `key` for (user, key) pairs, or for fields named `user` and `key`.
        key: A row's key: a field name, a list of names, which gives tuples, or a function of the row.
            `rollup` and `key_sets` give a row several keys, one for each set of columns.
        text: In place of `key`: a field name or a function that gives a text, whose tokens are the keys.
        tokenizer: How `text` is split. "words", the default, also folds case. "whitespace" only splits.
        ngrams: How many consecutive tokens make a key: a length, by default 1, or a range such as (1, 3).
        strategy: "auto" selects keys first, and then counts them. "one-pass" puts bounded noise on every
            key's count and then a threshold, which suits only users with one key. The default is "one-pass",
            with a warning unless `max_partitions_per_user` is given.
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
    row_format = RowFormat.of(
        user, key, drop_missing_users, drop_bad_rows, explode, key_type, text, tokenizer, ngrams
    )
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
        key_sets=row_format.key.sets,
        estimate_coverage=estimate_coverage,
        insecure_seed=insecure_seed,
    )
    warn_if_default_counts(strategy, max_partitions_per_user, row_format.key.sets)
    released, frame, summary = _run(selection, data, known_keys, row_format)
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
