"""Run each strategy at each budget on test data, in memory, and show how many keys it releases.

The output is NOT PRIVATE: it shows exact figures from the data, with no noise, such as the numbers of keys
and rows. Use it only on test data or public data.
"""

from __future__ import annotations

import argparse
import collections
import itertools
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

import beam_partition as bp
from beam_partition.arguments import MAX_CAP
from beam_partition.cli import charts
from beam_partition.cli.options import budget_grid, budget_options
from beam_partition.cli.options.budget_grid import BudgetGrid, Point
from beam_partition.cli.options.input_options import INPUT_USAGE, add_input_options, read_request, with_paths
from beam_partition.cli.options.parser import Parser
from beam_partition.cli.progress import Progress
from beam_partition.cli.tables import aligned
from beam_partition.engine.blocks import gather
from beam_partition.engine.steps import passes_of
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.names.encoding import encode_key
from beam_partition.kernels.pairs import Pairs, Retention
from beam_partition.kernels.randomness import Secret
from beam_partition.outputs.writable import check_no_input_replaced
from beam_partition.strategies.catalog import make_count_plan, make_plan
from beam_partition.strategies.plan import Plan

_WARNING = "NOT PRIVATE: for test data only"
_WITH_COUNTS = "auto, with counts"
_NUMBERS = re.compile(r"\.?[0-9][-+0-9.,eE]*")
_CLOSE = 0.25  # A count is close if it is within this share of the truth.


class _Result(NamedTuple):
    """One run. Shares are in percent, and what does not apply is NaN."""

    keys: float = math.nan
    rows_covered: float = math.nan
    median_error: float = math.nan  # Of a count, as a share of the true one.
    close_counts: float = math.nan


class _Data:
    """The test data, and its exact facts by each key's encoding."""

    def __init__(self, batches: list[Pairs], arguments: dict[str, Any]) -> None:
        self.batches, self._arguments = batches, arguments
        self.rows: collections.Counter[bytes] = collections.Counter()
        for column in (batch.keys for batch in batches):
            self.rows.update(
                dict(zip(column.names.to_pylist(), np.bincount(column.index).tolist(), strict=False))
            )
        self.users: dict[bytes, int] = {}
        if batches:
            whole = gather(batches, Retention(MAX_CAP), Secret.draw(0))
            holders = np.bincount(whole.block.keys, minlength=whole.block.key_count).tolist()
            self.users = dict(zip(whole.key_names.to_pylist(), holders, strict=True))

    def result(self, name: str, point: Point, cap: int | None) -> _Result:
        options = {**point.arguments, **self._arguments, "max_partitions_per_user": cap}
        if name != _WITH_COUNTS:
            return self._of_keys(bp.select_partitions(self.batches, strategy=name, **options))
        counts = bp.count_partitions(self.batches, strategy="auto", **options)
        errors = np.array([abs(count / self.users[encode_key(key)] - 1) for key, count in counts.items()])
        median = 100 * float(np.median(errors)) if counts else math.nan
        return self._of_keys(counts)._replace(median_error=median, close_counts=int((errors <= _CLOSE).sum()))

    def _of_keys(self, keys: Collection[Any]) -> _Result:
        return _Result(
            len(keys), 100 * sum(self.rows[encode_key(key)] for key in keys) / max(self.rows.total(), 1)
        )


def add_arguments(parser: Parser) -> None:
    parser.usage = f"%(prog)s {INPUT_USAGE} --epsilon E... --delta D... [options]"
    add_input_options(parser)
    budget_grid.add_options(parser)
    charts.add_chart_options(parser)


def run(args: argparse.Namespace) -> None:
    # An input may follow --delta, which takes every word after it.
    later = [word for word in args.delta[1:] if not _NUMBERS.fullmatch(word)]
    args.inputs, args.delta = [*args.inputs, *later], [word for word in args.delta if word not in later]
    request, grid, cap = read_request(args), BudgetGrid.of(args), args.max_partitions_per_user
    charts.check(args)
    strategies = budget_options.chosen_strategies(args)
    for point, strategy in itertools.product(grid.points, strategies if args.strategy else ["auto"]):
        make_plan(point.budget, strategy, cap)  # A bad budget or name fails before the data is read.
    results: dict[tuple[str, str], _Result] = {}  # By strategy and budget.
    refusals, passes = {}, {}
    with Progress() as progress:
        progress.status = "reading"
        with with_paths(request) as request:
            if args.plot:
                check_no_input_replaced((file.path for file in list_files(request)), [args.plot])
            data = _Data(list(read_all(request)), request.sets_as_arguments())
        for name, point in itertools.product([*strategies, _WITH_COUNTS], grid.points):
            progress.status = f"{name} at {point.words}"
            try:
                results[name, point.words] = data.result(name, point, cap)
                is_counted = name == _WITH_COUNTS
                plan = (
                    make_count_plan(point.budget, cap, strategy="auto")
                    if is_counted
                    else make_plan(point.budget, name, cap)
                )
                passes[name] = passes_in_words(plan)
            except ValueError as refusal:
                # If the first strategy fails, the options are at fault. A later one just shows as "-".
                if name == strategies[0]:
                    raise
                refusals[name], results[name, point.words] = f"{name}: {refusal}", _Result()

    facts, panels = f"{len(data.rows):,} keys in {data.rows.total():,} rows", []
    print(f"{_WARNING}. These results show exact figures from the data, with no noise.")
    for fixed, points in grid.rows.items():
        by_name = {
            name: [results[name, point.words] for point in points] for name in [*strategies, _WITH_COUNTS]
        }
        print(f"\nKeys released at {fixed}, out of {facts}")
        print("(in brackets: the share of rows whose key was released)\n")
        print(aligned(_table(grid, by_name, passes)))
        panels.append(
            _panels({name: by_name[name] for name in [*charts.few_of(strategies, args), _WITH_COUNTS]}, fixed)
        )
    for refusal_in_words in refusals.values():
        print(refusal_in_words)
    if args.plot:
        charts.save(args.plot, f"{facts} ({_WARNING})", grid.axis, grid.values, panels)


def _table(grid: BudgetGrid, by_name: dict[str, list[_Result]], passes: dict[str, str]) -> list[list[str]]:
    def cell(number: float, text: str) -> str:
        return "-" if math.isnan(number) else text

    counted = by_name[_WITH_COUNTS]
    return [
        [grid.axis, *(f"{value:g}" for value in grid.values), "passes over the data"],
        *(
            [
                name,
                *(cell(r.keys, f"{r.keys:,} ({r.rows_covered:4.1f}%)") for r in row),
                passes.get(name, "-"),
            ]
            for name, row in by_name.items()
        ),
        ["  median error of a count", *(cell(r.median_error, f"{r.median_error:.1f}%") for r in counted), ""],
        [
            f"  counts within {_CLOSE:.0%} of the truth",
            *(cell(r.close_counts, f"{r.close_counts:,}") for r in counted),
            "",
        ],
    ]


def _panels(by_name: dict[str, list[_Result]], fixed: str) -> list[charts.Panel]:
    titles = {
        "keys": "keys released",
        "rows_covered": "% of rows with a released key",
        "median_error": "median error of a count, %",
    }
    panels = []
    for field, title in titles.items():
        lines = {name: [getattr(result, field) for result in row] for name, row in by_name.items()}
        drawn = {name: ys for name, ys in lines.items() if not all(map(math.isnan, ys))}
        panels.append(charts.Panel(f"{title}\n{fixed}", drawn))
    return panels


def passes_in_words(plan: Plan) -> str:
    """How often the plan goes over the data, such as "3", "up to 12" or "1, on one worker"."""
    passes = passes_of(plan)
    words = f"up to {passes}" if plan.survey is not None and passes > 1 else str(passes)
    return f"{words}, on one worker" if plan.is_sequential else words
