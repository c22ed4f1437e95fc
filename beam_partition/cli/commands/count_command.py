"""Release the keys that enough users hold, each with a count of its users, with differential privacy.

A key is a value that you want to publish, such as a search query. A random number, the noise, is added to
each count. One budget pays for both the keys and their counts.
"""

from __future__ import annotations

import argparse

from beam_partition.cli import charts, console
from beam_partition.cli.jobs import job, launch
from beam_partition.cli.options.budget_options import budget_in_words
from beam_partition.cli.options.job_options import add_job_options, transform_arguments
from beam_partition.cli.options.parser import Parser
from beam_partition.engine.selection import ONE_KEY_EACH, counts_one_key_each
from beam_partition.inputs.files import storage
from beam_partition.inputs.key_sets import from_sql_form
from beam_partition.outputs.largest import largest_counts
from beam_partition.strategies.counts.summary import high_end

_KEYS_DRAWN = 20  # A round figure: as many as fit a page.


def add_arguments(parser: Parser) -> None:
    add = add_job_options(parser).add_argument
    help = (
        "auto (recommended) selects keys and then counts their users; one-pass adds noise to every key's "
        "count and keeps the high counts, which suits only data in which each user has one key "
        "(default: one-pass, or auto with --rollup or --key-set)"
    )
    add("--strategy", metavar="NAME", help=help)
    add(
        "--count-share",
        type=float,
        metavar="S",
        help="the fraction of the budget that --strategy auto spends on counts, from 0.01 to 0.99; the "
        "rest goes on selecting keys (default: auto chooses it)",
    )
    add = parser.add_argument_group("accuracy").add_argument
    add(
        "--intervals",
        action="store_true",
        help="add the columns low and high, which give a 95%% interval for each key's true count",
    )
    add(
        "--plot",
        metavar="FILE",
        help="draw the largest counts and their intervals in this .png, .svg or .pdf file (needs "
        "beam-partition[plot])",
    )


def run(args: argparse.Namespace) -> None:
    counting = job.Job.of(args, transform_arguments(args, "strategy", "count_share"), is_counted=True)
    charts.check(args)
    if args.plot and args.report and storage.absolute(args.plot) == storage.absolute(args.report):
        raise ValueError("--plot and --report must be different files")
    if counts_one_key_each(args.strategy, args.max_partitions_per_user, counting.request.key_sets):
        advice = ONE_KEY_EACH.format(auto="--strategy auto", one_pass="--strategy one-pass")
        console.say(f"beam-partition: warning: {advice}")
    sentences, outcome = launch.run(counting, args)
    console.say(sentences)
    if args.plot and outcome.unfinished:
        console.say("No chart was drawn, as the command did not wait for the job.")
    elif args.plot:
        _draw(counting, outcome, args)


def _draw(counting: job.Job, outcome: job.Outcome, args: argparse.Namespace) -> None:
    """Charts the output. It shows no more than the output and the summary, so it is as private."""
    selection = counting.selection
    numbers = outcome.summary if selection.plan.follow_up else selection.summary_of(0).to_dict()
    # Some runners do not send the summary back. Then only the worst-case error is known.
    error = round(numbers.get("error_95", selection.options["error_95"]))
    has_sets, bias = counting.request.key_sets is not None, numbers.get("count_bias")
    bars = [
        charts.Bar(_label(key, has_sets), count, max(count - error, 0), high_end(count, error, bias))
        for key, count in largest_counts(counting.destination, counting.numbers_per_key, _KEYS_DRAWN)
    ]
    budget = budget_in_words(args) if args.insecure_seed is None else "NOT PRIVATE"
    charts.save_bars(
        args.plot, f"The keys with the most users ({budget})", ", ".join(counting.request.key_names), bars
    )


def _label(cells: list[str], has_sets: bool) -> str:
    parts = from_sql_form([*cells[:-1], int(cells[-1])]) if has_sets else cells
    return ", ".join(str(part) or "(empty)" for part in parts)
