"""The public transforms that select keys from rows, with or without counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.typehints import typehints

from beam_partition.arguments import as_flag
from beam_partition.engine.selection import Selection, warn_if_default_counts
from beam_partition.graph import type_hints
from beam_partition.graph.explained import Explained
from beam_partition.graph.forms import ReleasedForm
from beam_partition.graph.known_batches import KnownKeys, KnownKeysArgument
from beam_partition.graph.named_inputs import Inputs, rows_and
from beam_partition.graph.publish import OutputForm
from beam_partition.graph.rounds import run_rounds
from beam_partition.graph.sizing import InputOptions
from beam_partition.graph.spending import spending_on
from beam_partition.graph.summary_output import attach_summary
from beam_partition.graph.windows import is_global
from beam_partition.inputs.names.key_types import KeyTypeArgument
from beam_partition.inputs.row_format import KeySelector, RowFormat, Selector
from beam_partition.inputs.text.options import NgramsArgument
from beam_partition.privacy.budgets.shares import BudgetArgument
from beam_partition.strategies.reports.report import Report


class _Selection(Explained):
    """What SelectPartitions and CountPartitions share: all but the checking of their arguments."""

    def __init__(
        self,
        select: Callable[..., Selection],
        row_format: RowFormat,
        known_keys: KnownKeysArgument | None,
        per_window: bool,
        expected_rows: int | None,
        as_rows: bool,
        intervals: bool = False,
    ) -> None:
        """`select` takes `has_known_keys` and `is_gated`, which may be settled only by the inputs."""
        super().__init__()
        select = partial(select, key_sets=row_format.key.sets)
        self._select, self._selection = select, select(has_known_keys=known_keys is not None)
        selection = self._selection
        self._options = InputOptions.of(
            row_format, per_window, selection.num_shards, expected_rows, selection.insecure_seed
        )
        self._known = None if known_keys is None else KnownKeys.of(known_keys, row_format)
        if self._options.per_window and self._known and not self._known.has_windows:
            self._selection = select(has_known_keys=True, is_gated=True)
        as_rows, intervals = as_flag("as_rows", as_rows), as_flag("intervals", intervals)
        self._form = ReleasedForm(
            row_format.key, row_format.key_type, selection.is_counted, as_rows, row_format.explode, intervals
        )

    def explain(self) -> Report:
        return self._selection.report(self._options.parameters(), type(self).__name__)

    def expand(self, inputs: Inputs) -> beam.PCollection[Any]:
        """Adds the selection to the pipeline, and spends any share of a budget.

        The input is the rows, or a dict with the PCollections "rows" and "known_keys".
        """
        options, form = self._options, self._form
        rows, named = rows_and("known_keys", inputs, is_given=self._known is not None)
        known = self._known if named is None else KnownKeys.of(named, options.row_format)
        options.check(rows)
        is_gated = known is not None and not known.has_windows and not is_global(rows)
        if (known is not None, is_gated) != (self._selection.plan.has_known_keys, bool(self._selection.gate)):
            self._selection = self._select(has_known_keys=known is not None, is_gated=is_gated)
        key_type = type_hints.key_type(rows.element_type, options.row_format)
        part_types = type_hints.part_types(rows.element_type, options.row_format)
        if known:
            rows, options = known.joined_to(rows, options, self._selection.gate)
            if options.row_format.key_type is None:
                key_type = Any  # A known key may be null, or of another type than the rows' hint has.
        # A share of a budget is spent unless building the graph fails.
        with spending_on(rows, self._selection.share):
            plan = self._selection.plan
            output_type = typehints.Tuple[(key_type, *form.number_types)] if form.is_counted else key_type
            fixed = self._selection.summary_of(0) if form.has_intervals and not plan.follow_up else None
            released, summary = run_rounds(
                rows, plan, options, OutputForm(output_type, form.has_intervals, fixed, form.is_counted)
            )
            if form.as_rows:
                released = form.to_rows(released, part_types, known.listed() if known else ())
        if summary is not None:
            attach_summary(released, summary)
        return form.attach_to(released)


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class SelectPartitions(_Selection):
    """Rows in, the keys that can be published out, with user-level differential privacy.

    An element of the input is a row, or a whole Arrow, pandas or Polars table. Each use of the transform, and
    each run, spends the budget. With `estimate_coverage`, the output has the attribute `summary`: a
    PCollection with one `Summary` for each window in which a key is released.

    Args:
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
        known_keys: Keys that always come out, as a PCollection, an iterable or a table. They get no
            protection, so they must be public, as an earlier release is. No user spends weight on them.
            Without `key_type`, a released key of a type that no known key has is an error, at the end of the
            run. If the rows have windows and the known keys have none, they come out in each window that has
            enough users, and a tenth of the budget goes on testing that.
        estimate_coverage: Spend a little of the budget on estimating the share of distinct (user, key) pairs
            whose key is released. The estimate is in the `summary`.
        key_type: A type such as `str` or `int` to convert keys to, or a tuple with one for each part of the
            key. By default keys keep their types, so 7 and "7" are two keys.
        explode: Make each item of a list a key. Otherwise a list is one key, a tuple.
        drop_missing_users: Drop rows whose user is null or blank. Otherwise they are an error.
        drop_bad_rows: Drop those rows, and any other whose user or key cannot be read.
        per_window: Accept input in fixed or sliding windows, and spend the budget once in each window.
        as_rows: Give `beam.Row`s with the key's fields, for Beam YAML, SQL and writers that need a schema.
        expected_rows: Roughly how many (user, key) pairs a run or window will have, known keys included. It
            sizes the job's graph, and never changes the result. With 8 million or fewer, one worker does all
            the work, and over 33 million are then an error. Give it for billions of rows too.
        num_shards: Fix the number of user and key shards, which otherwise follows the input. It never changes
            the result.
        insecure_seed: Fix all random draws, for tests. The output is then not private.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for windowing that would spend
            more than was asked for, for a field that the rows' schema lacks, and for an overspent shared
            budget.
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
        self,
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
        known_keys: KnownKeysArgument | None = None,
        estimate_coverage: bool = False,
        key_type: KeyTypeArgument = None,
        explode: bool = False,
        drop_missing_users: bool = False,
        drop_bad_rows: bool = False,
        per_window: bool = False,
        as_rows: bool = False,
        expected_rows: int | None = None,
        num_shards: int | None = None,
        insecure_seed: int | None = None,
    ) -> None:
        select = partial(
            Selection.of_keys,
            epsilon,
            delta,
            budget,
            strategy=strategy,
            max_partitions_per_user=max_partitions_per_user,
            rounds=rounds,
            min_users=min_users,
            curve=curve,
            estimate_coverage=estimate_coverage,
            num_shards=num_shards,
            insecure_seed=insecure_seed,
        )
        row_format = RowFormat.of(
            user, key, drop_missing_users, drop_bad_rows, explode, key_type, text, tokenizer, ngrams
        )
        super().__init__(select, row_format, known_keys, per_window, expected_rows, as_rows)


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class CountPartitions(_Selection):
    """Rows in, (key, noisy number of users) out, with user-level differential privacy.

    An element of the input is a row, or a whole Arrow, pandas or Polars table. One budget covers keys and
    counts, and each use of the transform, and each run, spends it. Noise has mean 0, so the count of a rare
    known key may be negative. Apart from noise, the cap biases counts low.

    With "auto" or `estimate_coverage`, the output has the attribute `summary`: a PCollection with one
    `Summary`, of the run's cap and error bound, for each window in which a key is released.

    Args:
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
        known_keys: Keys that always come out, as a PCollection, an iterable or a table. They get no
            protection, so they must be public, as an earlier release is. Each gets a noisy count, even if
            nobody holds it. Without `key_type`, a released key of a type that no known key has is an error,
            at the end of the run. If the rows have windows and the known keys have none, they come out in
            each window that has enough users, and a tenth of the budget goes on testing that.
        estimate_coverage: Spend a little of the budget on estimating the share of distinct (user, key) pairs
            whose key is released. The estimate is in the `summary`.
        key_type: A type such as `str` or `int` to convert keys to, or a tuple with one for each part of the
            key. By default keys keep their types, so 7 and "7" are two keys.
        explode: Make each item of a list a key. Otherwise a list is one key, a tuple.
        drop_missing_users: Drop rows whose user is null or blank. Otherwise they are an error.
        drop_bad_rows: Drop those rows, and any other whose user or key cannot be read.
        per_window: Accept input in fixed or sliding windows, and spend the budget once in each window.
        as_rows: Give `beam.Row`s with the key's fields and `count`, for Beam YAML, SQL and writers that need
            a schema.
        intervals: Give (key, count, low, high), or rows with the further fields `low` and `high`. They are
            the ends of the 95% interval of `Summary.interval`. In a row, an infinite `high` is None.
        expected_rows: Roughly how many (user, key) pairs a run or window will have, known keys included. It
            sizes the job's graph, and never changes the result. With 8 million or fewer, one worker does all
            the work, and over 33 million are then an error. Give it for billions of rows too.
        num_shards: Fix the number of user and key shards, which otherwise follows the input. It never changes
            the result.
        insecure_seed: Fix all random draws, for tests. The output is then not private.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for windowing that would spend
            more than was asked for, for a field that the rows' schema lacks, and for an overspent shared
            budget.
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
        self,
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
        known_keys: KnownKeysArgument | None = None,
        estimate_coverage: bool = False,
        key_type: KeyTypeArgument = None,
        explode: bool = False,
        drop_missing_users: bool = False,
        drop_bad_rows: bool = False,
        per_window: bool = False,
        as_rows: bool = False,
        intervals: bool = False,
        expected_rows: int | None = None,
        num_shards: int | None = None,
        insecure_seed: int | None = None,
    ) -> None:
        select = partial(
            Selection.of_counts,
            epsilon,
            delta,
            budget,
            strategy=strategy,
            max_partitions_per_user=max_partitions_per_user,
            count_share=count_share,
            rounds=rounds,
            min_users=min_users,
            estimate_coverage=estimate_coverage,
            num_shards=num_shards,
            insecure_seed=insecure_seed,
        )
        row_format = RowFormat.of(
            user, key, drop_missing_users, drop_bad_rows, explode, key_type, text, tokenizer, ngrams
        )
        super().__init__(select, row_format, known_keys, per_window, expected_rows, as_rows, intervals)
        warn_if_default_counts(strategy, max_partitions_per_user, row_format.key.sets)

    @property
    def max_error(self) -> int:
        """The most that noise moves a count. For "auto", it moves one further with a chance under 2^-100."""
        return max(noise.max_error for noise in self._selection.noises)

    def error_bound(self, confidence: float) -> int:
        """The noise on a count is at most this, with the probability `confidence`.

        It holds for any cap that "auto" may choose. The run's `Summary` has the bound for the one it chose.
        """
        return max(noise.error_bound(confidence) for noise in self._selection.noises)
