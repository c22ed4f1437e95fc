"""Choosing the Beam runner that the options name, and telling what kind of run they ask for."""

from __future__ import annotations

from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.runners.runner import PipelineRunner, create_runner

from beam_partition.cli.failures import OptionError
from beam_partition.cli.jobs import in_process_runner, prism
from beam_partition.cli.options.beam_options import BeamOptions
from beam_partition.cli.options.parser import suggestion
from beam_partition.cli.progress import Progress

# The runners, by `_short_name`, for which the FnApiRunner runs the job. The DirectRunner is among them,
# because it would first try to download Prism, and can wait for ever on a closed network.
_IN_PROCESS = ("", "fnapi", "direct", "switchingdirect")


def choose(options: BeamOptions, progress: Progress) -> PipelineRunner:
    """The runner for these options. Raises OptionError for an option that it would ignore."""
    name = _short_name(options)
    if is_local(options):
        _refuse_ignored(options, "template_location", "dry_run", "output_executable_path")
        if name != "prism":
            options.refuse_unknown()
    if name in _IN_PROCESS:
        options.view_as(StandardOptions).runner = "FnApiRunner"
        return in_process_runner.create(options, progress)
    if name == "prism":
        progress.status = "fetching Prism"
        prism.prepare(options)
    typed = options.view_as(StandardOptions).runner
    progress.status = f"running on {typed}"
    runner = _create(typed)
    if isinstance(runner, PortableRunner):
        _refuse_ignored(options, "template_location", "dry_run")
    elif name == "dataflow":
        _refuse_ignored(options, "output_executable_path")
    return runner


def _refuse_ignored(options: PipelineOptions, *names: str) -> None:
    """Each named option asks that the job not be run, so a runner that ignored it would spend the budget."""
    values = options.get_all_options(retain_unknown_options=True)
    for name in filter(values.get, names):
        needed = "FlinkRunner or SparkRunner" if name == "output_executable_path" else "DataflowRunner"
        raise OptionError(f"--{name} needs --runner {needed}; this runner would ignore it and run the job")


def _create(typed: str) -> PipelineRunner:
    try:
        return create_runner(typed)
    except (ValueError, AttributeError):
        hint = suggestion(typed, StandardOptions.KNOWN_RUNNER_NAMES)
        raise ValueError(
            f"unknown --runner {typed!r}{hint}; choose from DirectRunner, PrismRunner, FlinkRunner, "
            "SparkRunner, DataflowRunner and PortableRunner"
        ) from None


def is_local(options: PipelineOptions) -> bool:
    """Whether the workers see the same files as this process."""
    return _short_name(options) in (*_IN_PROCESS, "prism", "bundlebaseddirect")


def only_builds(options: PipelineOptions) -> bool:
    """Whether Beam is to save or check the job and not run it, as in the launch of a Flex Template."""
    return not is_local(options) and bool(
        options.view_as(pipeline_options.GoogleCloudOptions).template_location
        or options.view_as(pipeline_options.TestOptions).dry_run
        or options.view_as(pipeline_options.PortableOptions).output_executable_path
    )


def waits_until_finish(options: PipelineOptions) -> bool:
    return not options.view_as(StandardOptions).no_wait_until_finish


def _short_name(options: PipelineOptions) -> str:
    """Such as "flink", for any spelling of FlinkRunner that Beam accepts. Empty if no runner is named."""
    name = options.view_as(StandardOptions).runner or ""
    if name.startswith("apache_beam."):
        name = name.rpartition(".")[2]
    return name.lower().removesuffix("runner")
