"""Compare strategies and budgets on test data, in memory. NOT PRIVATE: it shows exact facts of the data."""

from __future__ import annotations

import argparse
import collections
import itertools
import math
from typing import Any

import numpy as np

import beam_partition as bp
from beam_partition.cli import charts
from beam_partition.cli.options import budget_options
from beam_partition.cli.options.input_options import INPUT_USAGE, add_input_options, read_request, with_paths
from beam_partition.cli.options.parser import Parser, sorted_numbers
from beam_partition.cli.progress import Progress
from beam_partition.cli.tables import aligned
from beam_partition.engine.steps import passes_of
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.names.encoding import encode_key
from beam_partition.kernels.pairs import Pairs
from beam_partition.outputs.writable import check_no_input_replaced
from beam_partition.privacy.budget import DpBudget
from beam_partition.strategies.catalog import make_plan
from beam_partition.strategies.plan import Plan

_WARNING = "NOT PRIVATE: for test data only"


def add_arguments(parser: Parser) -> None:
    parser.usage = f"%(prog)s {INPUT_USAGE} --epsilon E... --delta D [options]"
    add_input_options(parser)
    group = parser.add_argument_group("what to compare")
    add = group.add_argument
    add("--epsilon", nargs="+", action="extend", required=True, metavar="E", help="such as 0.5 1 2")
    add("--delta", type=float, required=True, metavar="D", help="the same for every epsilon")
    budget_options.add_strategies_option(group)
    budget_options.add_cap_option(group)
    charts.add_chart_options(parser)


def run(args: argparse.Namespace) -> None:
    request = read_request(args)
    charts.check(args)
    epsilons = sorted_numbers(float, "--epsilon", args.epsilon)
    strategies = budget_options.chosen_strategies(args)
    for epsilon, strategy in itertools.product(epsilons, strategies if args.strategy else ["auto"]):
        _select([], epsilon, strategy, args)  # A bad budget or name fails before the data is read.
    released: dict[str, list[float]] = {strategy: [] for strategy in strategies}
    covered: dict[str, list[float]] = {strategy: [] for strategy in strategies}
    refusals, passes = {}, dict.fromkeys(strategies, "-")
    with Progress() as progress:
        progress.status = "reading"
        with with_paths(request) as request:
            if args.plot:
                check_no_input_replaced((file.path for file in list_files(request)), [args.plot])
            batches = list(read_all(request))
        rows_of = _rows_by_key(batches)
        for strategy, epsilon in itertools.product(strategies, epsilons):
            progress.status = f"{strategy} at epsilon {epsilon:g}"
            try:
                keys = _select(batches, epsilon, strategy, args)
                passes[strategy] = passes_in_words(
                    make_plan(DpBudget(epsilon, args.delta), strategy, args.max_partitions_per_user)
                )
                share = sum(rows_of[encode_key(key)] for key in keys) / max(rows_of.total(), 1)
                result: tuple[float, float] = len(keys), 100 * share
            except ValueError as refusal:
                # If the first strategy fails, the options are at fault. A later one only loses its cells.
                if strategy == strategies[0]:
                    raise
                refusals[strategy] = f"{strategy}: {refusal}"
                result = math.nan, math.nan
            released[strategy].append(result[0])
            covered[strategy].append(result[1])

    table = [["epsilon", *(f"{epsilon:g}" for epsilon in epsilons), "passes"]]
    table += [[name, *map(_cell, released[name], covered[name]), passes[name]] for name in strategies]
    facts = f"{len(rows_of):,} keys in {rows_of.total():,} rows"
    print(f"{_WARNING}.\n\nKeys released (and share of rows covered) of {facts}, at delta {args.delta:g}\n")
    print(aligned(table), *refusals.values(), sep="\n")
    if args.plot:
        notes = {name: f"passes: {words}" for name, words in passes.items()}
        panels = [charts.Panel("keys released", released), charts.Panel("% of rows covered", covered)]
        charts.save(
            args.plot, f"{facts}, delta {args.delta:g} ({_WARNING})", "epsilon", epsilons, panels, notes
        )


def passes_in_words(plan: Plan) -> str:
    """How often the plan goes over the data, such as "3", "up to 12" or "1, on one worker"."""
    passes = passes_of(plan)
    words = f"up to {passes}" if plan.survey is not None and passes > 1 else str(passes)
    return f"{words}, on one worker" if plan.is_sequential else words


def _select(batches: list[Pairs], epsilon: float, strategy: str, args: argparse.Namespace) -> list[Any]:
    cap = args.max_partitions_per_user
    keys: list[Any] = bp.select_partitions(
        batches, epsilon, args.delta, strategy=strategy, max_partitions_per_user=cap
    )
    return keys


def _rows_by_key(batches: list[Pairs]) -> collections.Counter[bytes]:
    """The exact number of rows of each key, by its encoding."""
    rows: collections.Counter[bytes] = collections.Counter()
    for column in (batch.keys for batch in batches):
        rows.update(dict(zip(column.names.to_pylist(), np.bincount(column.index).tolist(), strict=False)))
    return rows


def _cell(keys: float, percent: float) -> str:
    return "-" if math.isnan(keys) else f"{keys:,} ({percent:4.1f}%)"
