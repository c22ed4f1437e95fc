"""The first two steps of a selection, for jobs that chain their own. Their output is not private."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.typehints import typehints

from beam_partition.arguments import as_cap
from beam_partition.engine import blocks
from beam_partition.engine.layout import Sharding
from beam_partition.graph import parts, shuffles, type_hints
from beam_partition.graph.explained import Explained
from beam_partition.graph.publish import OutputForm
from beam_partition.graph.rounds import run_rounds
from beam_partition.graph.sharding import pieces_by_user_shard
from beam_partition.graph.shuffles import Group
from beam_partition.graph.sizing import InputOptions
from beam_partition.inputs.names.encoding import decoded
from beam_partition.inputs.names.key_types import KeyTypeArgument
from beam_partition.inputs.row_format import KeySelector, RowFormat, Selector
from beam_partition.inputs.text.options import NgramsArgument
from beam_partition.kernels.pairs import Retention
from beam_partition.strategies.catalog import DEFAULT_CAP
from beam_partition.strategies.plan import Procedure, Round
from beam_partition.strategies.releases import ExactWeights
from beam_partition.strategies.reports.report import Report
from beam_partition.strategies.weightings import Uniform


class _PerUser(Explained):
    """The arguments and the report that BoundContributions and WeighContributions share."""

    _EFFECT: str  # For the report, with a place for the cap.

    def __init__(
        self,
        max_partitions_per_user: int = DEFAULT_CAP,
        *,
        user: Selector | None = None,
        key: KeySelector | None = None,
        text: Selector | None = None,
        tokenizer: str | None = None,
        ngrams: NgramsArgument = None,
        key_type: KeyTypeArgument = None,
        explode: bool = False,
        drop_missing_users: bool = False,
        drop_bad_rows: bool = False,
        per_window: bool = False,
        expected_rows: int | None = None,
        num_shards: int | None = None,
        insecure_seed: int | None = None,
    ) -> None:
        super().__init__()
        self._cap = as_cap(max_partitions_per_user)
        row_format = RowFormat.of(
            user, key, drop_missing_users, drop_bad_rows, explode, key_type, text, tokenizer, ngrams
        )
        self._options = InputOptions.of(row_format, per_window, num_shards, expected_rows, insecure_seed)

    def explain(self) -> Report:
        guarantee = f"The output is NOT PRIVATE. {self._EFFECT.format(cap=self._cap)}"
        parameters = {"max_partitions_per_user": self._cap, **self._options.parameters()}
        return Report(type(self).__name__, False, guarantee, parameters)


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(tuple[Any, Any])
class BoundContributions(_PerUser):
    """Rows in, distinct (user, key) pairs out: a random sample of at most the cap for each user.

    The output is not private, and no budget is spent. A user who is spelled in several ways, such as 7 and
    "007", comes out under one of them.

    Args:
        max_partitions_per_user: The cap, from 1 to 100,000. A user with more distinct keys keeps a random
            sample.
        user: Who a row belongs to: a field name, a list of names or a function of the row. Leave out both
            `user` and `key` for (user, key) pairs, or for fields named `user` and `key`.
        key: A row's key: a field name, a list of names, which gives tuples, or a function of the row.
            `rollup` and `key_sets` give a row several keys, one for each set of columns.
        text: In place of `key`: a field name or a function that gives a text, whose tokens are the keys.
        tokenizer: How `text` is split. "words", the default, also folds case. "whitespace" only splits.
        ngrams: How many consecutive tokens make a key: a length, by default 1, or a range such as (1, 3).
        key_type: A type such as `str` or `int` to convert keys to, or a tuple with one for each part of the
            key. By default keys keep their types, so 7 and "7" are two keys.
        explode: Make each item of a list a key. Otherwise a list is one key, a tuple.
        drop_missing_users: Drop rows whose user is null or blank. Otherwise they are an error.
        drop_bad_rows: Drop those rows, and any other whose user or key cannot be read.
        per_window: Accept input in fixed or sliding windows, and apply the cap in each window.
        expected_rows: Roughly how many (user, key) pairs there will be, as for `SelectPartitions`.
        num_shards: Fix the number of shards, which otherwise follows the input. It never changes the result.
        insecure_seed: Fix the sample, for tests. Do not use it on the way to a private release.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for windowing that was not asked
            for, and for a field that the rows' schema lacks.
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

    def expand(self, rows: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Adds the shuffle by user to the pipeline, and returns the sampled pairs."""
        self._options.check(rows)
        options, retention = self._options, Retention(self._cap)
        pieces = pieces_by_user_shard(rows, options, Sharding(options.num_shards), retention)
        pair_type = typehints.Tuple[Any, type_hints.key_type(rows.element_type, options.row_format)]
        sample = beam.FlatMap(_sampled_pairs, retention).with_output_types(pair_type)
        pairs: beam.PCollection[Any] = shuffles.grouped("Build blocks", pieces) | "Sample" >> sample
        return pairs


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(tuple[Any, float])
class WeighContributions(_PerUser):
    """Rows in, (key, weight) out. A user keeps d keys, at most the cap, and adds 1/sqrt(d) to each.

    The output is not private, and no budget is spent. It has an L2 sensitivity of 1, so `SelectWeighted` can
    take it with `sensitivity=1` and the same cap.

    Args:
        max_partitions_per_user: The cap, from 1 to 100,000. A user with more distinct keys keeps a random
            sample.
        user: Who a row belongs to: a field name, a list of names or a function of the row. Leave out both
            `user` and `key` for (user, key) pairs, or for fields named `user` and `key`.
        key: A row's key: a field name, a list of names, which gives tuples, or a function of the row.
            `rollup` and `key_sets` give a row several keys, one for each set of columns.
        text: In place of `key`: a field name or a function that gives a text, whose tokens are the keys.
        tokenizer: How `text` is split. "words", the default, also folds case. "whitespace" only splits.
        ngrams: How many consecutive tokens make a key: a length, by default 1, or a range such as (1, 3).
        key_type: A type such as `str` or `int` to convert keys to, or a tuple with one for each part of the
            key. By default keys keep their types, so 7 and "7" are two keys.
        explode: Make each item of a list a key. Otherwise a list is one key, a tuple.
        drop_missing_users: Drop rows whose user is null or blank. Otherwise they are an error.
        drop_bad_rows: Drop those rows, and any other whose user or key cannot be read.
        per_window: Accept input in fixed or sliding windows, and apply the cap in each window.
        expected_rows: Roughly how many (user, key) pairs there will be, as for `SelectPartitions`.
        num_shards: Fix the number of shards, which otherwise follows the input. It never changes the result.
        insecure_seed: Fix the sample, for tests. Do not use it on the way to a private release.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for windowing that was not asked
            for, and for a field that the rows' schema lacks.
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

    def expand(self, rows: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Adds one round to the pipeline, whose rule gives out every key with its exact weight."""
        self._options.check(rows)
        rounds = (Round(Uniform(self._cap), ExactWeights()),)
        plan = Procedure("weights", Retention(self._cap), (rounds,))
        pair_type = typehints.Tuple[type_hints.key_type(rows.element_type, self._options.row_format), float]
        return run_rounds(rows, plan, self._options, OutputForm(pair_type)).keys


def _sampled_pairs(group: Group, retention: Retention) -> Iterator[tuple[Any, Any]]:
    layout, pieces = shuffles.streamed(parts.joined(group[1]))
    pairs = blocks.gather(pieces, retention, layout.secret).pairs()
    yield from zip(decoded(pairs.users), decoded(pairs.keys), strict=True)
