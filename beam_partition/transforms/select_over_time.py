"""The public transform that releases keys period by period, under one budget."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import apache_beam as beam

from beam_partition.arguments import as_cap, as_flag, as_min_users
from beam_partition.engine.layout import shards_for
from beam_partition.engine.public_arguments import SelectingOverTime
from beam_partition.engine.selection import row_format_of
from beam_partition.errors import warn
from beam_partition.graph import runners, type_hints
from beam_partition.graph.explained import Explained
from beam_partition.graph.forms import ReleasedForm
from beam_partition.graph.known_batches import KnownKeys, KnownKeysArgument
from beam_partition.graph.named_inputs import Inputs, rows_and
from beam_partition.graph.sizing import InputOptions
from beam_partition.graph.stream.calendar import Calendar, EveryArgument, StartArgument
from beam_partition.graph.stream.settings import Stream
from beam_partition.graph.stream.wiring import released_over_time
from beam_partition.privacy.budgets.kinds import RenyiBudget
from beam_partition.privacy.budgets.periodic import PeriodicBudget
from beam_partition.privacy.budgets.shares import LedgerArgument, begin_ledger, check_unspent
from beam_partition.signatures import takes
from beam_partition.strategies.auto.branches import DEFAULT_CAP
from beam_partition.strategies.over_time import StreamRounds
from beam_partition.strategies.reports.describe import report_of_stream
from beam_partition.strategies.reports.report import Report

if TYPE_CHECKING:
    from typing_extensions import Unpack

# Round figures. A stream cannot change its shards, and in each period every shard may write to every other.
_DEFAULT_SHARDS = 16
_MOST_SHARDS = 1024


@takes(SelectingOverTime)
@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class SelectOverTime(Explained):
    """Releases the keys of timestamped rows at the end of each period, under one budget for all periods.

    A key is released at most once. At the end of each period, every key that is not yet released gets a
    chance that grows with the number of users who have held it so far. So a key can come out in a period in
    which it has no new rows. Its timestamp is the last millisecond of that period. docs/over-time.md says
    what an operator must do.

    The input may be bounded or not. An element is a row or a whole table, and its Beam timestamp gives its
    period. A row from before the first period is treated as part of that period, a late row as part of the
    period that is open when it arrives, and rows after the last period are dropped. With unbounded input, a
    period is never released before its end has passed in real time, so draining the job does not spend the
    budget of future periods.

    Args:
        epsilon: The epsilon of all periods together, from 0.01 to 20.
        delta: The delta of all periods together, from 1e-15 to 0.01.
        periods: How many periods there are, from 1 to 10,000.
        start: When period 1 begins: a `datetime` with a zone, its ISO 8601 text, or seconds since 1970.
        every: The length of a period: a `timedelta`, or seconds.
        first_period: If you restart the job without its saved state: the first period that no earlier job has
            released.
        ledger: A file in which each period is recorded before it is released, so that no launch repeats one.
            This process and the workers must both reach it. A `PeriodicBudget` can use the same file.
        budget: In place of `epsilon` and `delta`: a `RenyiBudget` of finite order.
        max_partitions_per_user: The cap, from 1 to 100,000, and 4,096 by default. Only a user's earliest
            keys, up to this many, are used. That limits what the job stores for each user.
        min_users: No key with fewer users is released, unless it is a known key.
        known_keys: Keys that come out at the end of the first period, as a bounded PCollection with no
            windows, an iterable or a table. They get no protection, so they must be public, as an earlier
            release is. Users then back only their other keys.
        expected_rows: Roughly how many distinct (user, key) pairs all periods will have. It sets the number
            of shards, and never changes the result. Give it for more than a hundred million.
        num_shards: Fix the number of user and key shards, up to 1,024. It never changes the result. A job
            that resumes from a savepoint must keep this and the other arguments unchanged.
        {arguments}

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it for a field that the rows' schema
            lacks, and if the ledger shows that `first_period` or a later period is already spent.
        InputError: In the running job, if a row cannot be read, or if bounded input has no timestamps.

    Example:
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> from apache_beam.transforms.window import TimestampedValue
        >>> rows = [((user, word), time) for user in range(500) for word, time in [("snow", 5), ("rain", 65)]]
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     _ = (
        ...         pipeline
        ...         | beam.Create(rows)
        ...         | beam.MapTuple(TimestampedValue)
        ...         | bp.SelectOverTime(1.0, 1e-9, periods=2, start=0, every=60)
        ...         | beam.Map(lambda key, time=beam.DoFn.TimestampParam: print(key, float(time)))
        ...     )
        snow 59.999
        rain 119.999
    """

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | None = None,
        *,
        periods: int,
        start: StartArgument,
        every: EveryArgument,
        first_period: int | None = None,
        ledger: LedgerArgument = None,
        budget: RenyiBudget | None = None,
        max_partitions_per_user: int | None = None,
        min_users: int = 1,
        known_keys: KnownKeysArgument | None = None,
        expected_rows: int | None = None,
        num_shards: int | None = None,
        **arguments: Unpack[SelectingOverTime],
    ) -> None:
        super().__init__()
        row_format = row_format_of(arguments)
        running = {"per_window": False, "num_shards": num_shards, "expected_rows": expected_rows}
        self._options = InputOptions.of(row_format, {**arguments, **running})
        if (self._options.num_shards or 0) > _MOST_SHARDS:
            raise ValueError(
                f"a stream can have at most {_MOST_SHARDS:,} shards, got num_shards={num_shards}"
            )
        total = PeriodicBudget(epsilon, delta, periods, budget=budget, ledger=ledger)
        calendar = Calendar.of(start, every, 1 if first_period is None else first_period, total.periods)
        cap = DEFAULT_CAP if max_partitions_per_user is None else as_cap(max_partitions_per_user)
        rounds = StreamRounds.of(total, cap, as_min_users(min_users) - 1)
        rounds.plan(total)  # It raises if the periods cannot be fitted into the budget.
        self._stream = Stream(
            total, calendar, rounds, row_format, _DEFAULT_SHARDS, self._options.insecure_seed
        )
        self._known = None if known_keys is None else KnownKeys.of(known_keys, row_format)
        self._has_known_keys, self._names_first_period = known_keys is not None, first_period is not None
        self._form = ReleasedForm(
            row_format.key,
            row_format.key_type,
            False,
            as_flag("as_rows", arguments["as_rows"]),
            row_format.explode,
        )

    def explain(self) -> Report:
        stream = self._stream
        parameters = {"min_users": stream.rounds.floor + 1, "known_keys": self._has_known_keys}
        parameters |= stream.calendar.parameters() | stream.row_format.parameters()
        plan, is_seeded = stream.rounds.plan(stream.total), stream.insecure_seed is not None
        return report_of_stream(type(self).__name__, plan, parameters, bool(stream.total.ledger), is_seeded)

    def expand(self, inputs: Inputs) -> beam.PCollection[Any]:
        """Adds the stream to the pipeline. Periods are spent later, by the running job.

        The input is the rows, or a dict with the PCollections "rows" and "known_keys".
        """
        stream, row_format = self._stream, self._stream.row_format
        rows, named = rows_and("known_keys", inputs, is_given=self._known is not None)
        known = self._known if named is None else KnownKeys.of(named, row_format)
        self._has_known_keys = known is not None
        if known and known.has_windows:
            raise ValueError(
                "the known keys of SelectOverTime hold for all periods: give them with no windows"
            )
        self._options.check_reading(rows)
        runners.check_draws_once(rows)
        self._check_periods_are_unspent(rows)

        key_type = type_hints.key_type(rows.element_type, row_format)
        if known and row_format.key_type is None:
            key_type = Any  # A known key may be null, or of another type than the rows' hint has.
        batches = known.batches(rows, per_window=False) if known else None
        released = released_over_time(
            rows, batches, replace(stream, shards=self._shards(rows.pipeline)), key_type
        )
        if self._form.as_rows:
            part_types = type_hints.part_types(rows.element_type, row_format)
            released = self._form.to_rows(released, part_types, known.listed() if known else ())
        return self._form.attach_to(released)

    def _check_periods_are_unspent(self, rows: beam.PCollection[Any]) -> None:
        total, calendar = self._stream.total, self._stream.calendar
        if total.ledger:
            check_unspent(*map(total.period, calendar.periods))
            begin_ledger(total)  # So a worker that finds no ledger knows that it cannot reach the file.
        elif not (rows.is_bounded or self._names_first_period) and calendar.end_of(1) < time.time():
            warn(
                "period 1 has already ended, and this job will release it. If an earlier job has done so, "
                "that period's budget would be spent twice: give first_period, or a ledger"
            )

    def _shards(self, pipeline: beam.Pipeline) -> int:
        options = self._options
        if options.num_shards:
            return options.num_shards
        if options.expected_rows is not None:
            return min(shards_for(options.expected_rows), _MOST_SHARDS)
        return 1 if runners.is_direct(pipeline) else _DEFAULT_SHARDS
