"""Starting a job on threads or on a Beam runner, and saying in words how it ended."""

from __future__ import annotations

import argparse
import contextlib
import time
from collections.abc import Iterator

from beam_partition.cli import failures
from beam_partition.cli.jobs.job import Job, Outcome
from beam_partition.cli.options.budget_options import budget_in_words
from beam_partition.cli.progress import Progress
from beam_partition.cli.startup import importing
from beam_partition.plurals import several
from beam_partition.privacy.budgets.shares import own_uses
from beam_partition.strategies.counts.summary import in_sentences


def run(job: Job, args: argparse.Namespace) -> tuple[str, Outcome]:
    """Run the job. Returns a few sentences that hold nothing private, and what is known of its result."""
    started = time.monotonic()
    with _telling_of_spending(job), Progress() as progress:
        if args.beam_options:
            with importing():
                from beam_partition.cli.jobs import beam_job
            outcome = beam_job.run(job, args.beam_options, progress)
        else:
            from beam_partition.cli.jobs import local_job

            outcome = local_job.run(job, progress)
    where = args.output + (
        "" if args.output_shards is None else f" in {several(args.output_shards, 'shard')}"
    )
    guarantee = (
        budget_in_words(args) if args.insecure_seed is None else "NOT PRIVATE, because of --insecure-seed"
    )
    if outcome.unfinished:
        started_it = f"{outcome.unfinished} the job, which will write {where} ({guarantee})."
        return " ".join([started_it, *_spending_in_words(job, args)]), outcome
    keys = "the keys" if outcome.released is None else several(outcome.released, "key")
    released = f"Released {keys} to {where} in {time.monotonic() - started:.1f} s ({guarantee})."
    return " ".join([released, *_estimates_in_words(job, outcome), *_spending_in_words(job, args)]), outcome


@contextlib.contextmanager
def _telling_of_spending(job: Job) -> Iterator[None]:
    """If the job fails after its share was charged, the error says so."""
    try:
        yield
    except BaseException as error:
        if (share := job.selection.share) and own_uses(share):
            what = f"Period {share.period}" if share.period else "This run's share of the budget"
            failures.add_remark(error, f"{what} stays spent, because the run may have read rows.")
        raise


def _spending_in_words(job: Job, args: argparse.Namespace) -> list[str]:
    if not (share := job.selection.share):
        return []
    if not share.source.ledger:
        return ["No --ledger was given, so nothing keeps other runs from overspending this budget."]
    try:
        left = 100 * round(share.source.remaining, 10)
        return [f"The ledger {args.ledger} has {left:.4g}% of the budget left."]
    except (OSError, ValueError):  # The run is done all the same, and must not seem to have failed.
        return []


def _estimates_in_words(job: Job, outcome: Outcome) -> list[str]:
    # With no keys there is nothing to estimate, and Beam has no summary.
    if outcome.released == 0 or not (job.is_counted or job.selection.plan.follow_up):
        return []
    if job.selection.plan.follow_up is None:
        return in_sentences(job.selection.summary_of(0).to_dict())
    if outcome.summary:
        return in_sentences(outcome.summary)
    where = "the report has them" if job.destination.report_path else "--report would have saved them"
    return [f"This runner does not send back the run's estimates of accuracy; {where}."]
