"""Running a job on a Beam runner."""

from __future__ import annotations

import contextlib
import re
import signal
from functools import partial

import apache_beam as beam
import grpc
from apache_beam.metrics.metric import MetricsFilter
from apache_beam.options.pipeline_options import CrossLanguageOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import PipelineResult, PipelineState
from apache_beam.utils.subprocess_server import JavaJarServer

import beam_partition as bp
from beam_partition.cli import console
from beam_partition.cli.failures import Interrupted, JobError, OptionError
from beam_partition.cli.jobs import runner_choice
from beam_partition.cli.jobs.job import Job, Outcome
from beam_partition.cli.jobs.remote_job import RemoteJob
from beam_partition.cli.options.beam_options import BeamOptions
from beam_partition.cli.progress import Progress
from beam_partition.graph.read_files import ReadFiles
from beam_partition.graph.runners import is_dry_run
from beam_partition.graph.write_files import RELEASED_KEYS, SUMMARY_NAMESPACE, SUMMARY_SCALE, WriteFiles
from beam_partition.outputs.destination import Destination
from beam_partition.privacy.budgets.shares import refund

_INVALID_OPTIONS = "Pipeline has validations errors"  # Beam's words, from before it submits anything.
_CLEAR_LINE = "\r\x1b[K"  # For a terminal: back to the start of the line, and erase it.


def run(job: Job, beam_options: list[str], progress: Progress) -> Outcome:
    """Build the pipeline and run it, or only save or submit it if `beam_options` say so."""
    options = BeamOptions(beam_options)
    pipeline = beam.Pipeline(runner_choice.choose(options, progress), options)
    with job.prepared(
        runner_choice.is_local(options), check_files=not runner_choice.only_builds(options)
    ) as job:
        batches, listed, *known = pipeline | ReadFiles(job.request, job.known)
        count = partial(bp.CountPartitions, intervals=job.has_intervals)
        transform = (count if job.is_counted else bp.SelectPartitions)(
            **job.arguments,
            **job.request.sets_as_arguments(),
            known_keys=known[0] if known else None,
            expected_rows=job.expected_rows(),
        )
        released = batches | transform  # This spends any share.
        released | WriteFiles(
            job.destination, listed, job.report(), job.numbers_per_key, job.request.key_sets is not None
        )
        try:
            return _launch(pipeline, job.destination, options)
        except (OptionError, _NotSubmitted):
            if job.selection.share and not is_dry_run(pipeline):
                refund(job.selection.share)
            raise


class _NotSubmitted(OSError):
    """A failure to start that surely came before the runner had the job."""


def _launch(pipeline: beam.Pipeline, destination: Destination, options: BeamOptions) -> Outcome:
    if runner_choice.is_local(options):
        return _outcome(_run_here(pipeline, destination))
    if runner_choice.only_builds(options):
        _start(pipeline)
        return Outcome(unfinished="Built")
    result = _run_on_cluster(pipeline, destination, runner_choice.waits_until_finish(options))
    return _outcome(result) if result else Outcome(unfinished="Started")


def _start(pipeline: beam.Pipeline) -> PipelineResult:
    """`pipeline.run()`, telling a failure to start from a failure of the job, which may quote data."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        # Beam applies --beam_services only in a `with pipeline`.
        with JavaJarServer.beam_services(pipeline.options.view_as(CrossLanguageOptions).beam_services):
            return pipeline.run()
    except OptionError:
        raise
    except Exception as error:
        # Some runners do the whole job within `run`, and so raise a worker's error here.
        if isinstance(pipeline.runner, FnApiRunner) or re.search(r"Traceback|\[while running", str(error)):
            raise JobError from error
        # No worker has read any data, so the runner's own words are safe to show.
        # After any other failure the runner may have the job, though its answer was lost.
        is_unsent = isinstance(error, grpc.FutureTimeoutError) or _INVALID_OPTIONS in str(error)
        raise (_NotSubmitted if is_unsent else OSError)(f"the job could not be started: {error}") from error
    finally:
        # Beam's own handler stops its job server, after which nobody could cancel the job.
        if signal.getsignal(signal.SIGINT) != on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)


def _run_here(pipeline: beam.Pipeline, destination: Destination) -> PipelineResult:
    """Run on a local runner to the end, and leave no unfinished output after a failure."""
    result = None
    try:
        result = _start(pipeline)
        if (state := result.wait_until_finish()) != PipelineState.DONE:
            raise OSError(f"the job ended in the state {state}")
        return result
    except (Exception, KeyboardInterrupt) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        with contextlib.suppress(Exception):
            if interrupted and result is not None:
                result.cancel()
        _abandon(destination)
        if interrupted or result is None:
            raise
        raise JobError from error


def _run_on_cluster(pipeline: beam.Pipeline, destination: Destination, wait: bool) -> PipelineResult | None:
    """Submit the job and follow it to its end. Returns None if it was left running."""
    try:
        result = _start(pipeline)
    except KeyboardInterrupt as interrupt:
        raise Interrupted("the job was being submitted, so check that it is not running") from interrupt
    remote = RemoteJob(result, pipeline.options)
    try:
        if remote.id:
            # The id is shown at once, in case this process is killed. It replaces the line of progress.
            clear = _CLEAR_LINE if console.stream().isatty() else ""
            console.say(f"{clear}Submitted {remote}.")
        if not (wait or remote.has_workers_here):
            return None
        remote.wait()
        return result
    except (JobError, KeyboardInterrupt) as error:
        fate = remote.cancel() if isinstance(error, KeyboardInterrupt) else None
        if remote.is_over:  # A job that may be running still needs its temporary files.
            _abandon(destination)
        if fate:
            raise Interrupted(fate) from error
        raise


def _abandon(destination: Destination) -> None:
    # A failure to remove the unfinished files must not hide the job's own failure.
    with contextlib.suppress(Exception):
        destination.abandon()


def _outcome(result: PipelineResult) -> Outcome:
    """The number of keys and the run's estimates, which `WriteFiles` sends back as Beam metrics."""
    try:
        (counter,) = result.metrics().query(MetricsFilter().with_metric(RELEASED_KEYS))["counters"]
        numbers = result.metrics().query(MetricsFilter().with_namespace(SUMMARY_NAMESPACE))["distributions"]
        summary = {each.key.metric.name: each.result.max / SUMMARY_SCALE for each in numbers}
        return Outcome(released=counter.result, summary=summary)
    except Exception:  # Not every runner reports metrics, and the job has succeeded all the same.
        return Outcome()
