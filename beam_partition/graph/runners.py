"""All that the graph needs to know about the runner. The released keys never depend on it."""

from __future__ import annotations

import os

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DebugOptions,
    DirectOptions,
    GoogleCloudOptions,
    PortableOptions,
    TestOptions,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

_AT_LEAST_ONCE = (
    "streaming_mode_at_least_once"  # A Dataflow service option, which also works as an experiment.
)


def is_in_process(pipeline: beam.Pipeline) -> bool:
    """Whether one worker holds all the data anyway, so that shards and compression could only cost time."""
    if not isinstance(pipeline.runner, FnApiRunner):  # First, since a view of the options is slow to make.
        return False
    options = pipeline.options.view_as(DirectOptions)
    return bool(options.direct_num_workers == 1 and options.direct_running_mode == "in_memory")


def is_direct(pipeline: beam.Pipeline) -> bool:
    """Whether it is Beam's DirectRunner or one behind it, which are for trying a job on one machine."""
    return not _names(pipeline).isdisjoint(
        {"SwitchingDirectRunner", "BundleBasedDirectRunner", "FnApiRunner"}
    )


def may_be_prism(pipeline: beam.Pipeline) -> bool:
    """Beam's default runner, too, may hand a job to Prism."""
    return not _names(pipeline).isdisjoint({"PrismRunner", "SwitchingDirectRunner"})


def may_be_flink(pipeline: beam.Pipeline) -> bool:
    """A job endpoint does not say which runner is behind it."""
    names = _names(pipeline)
    return "PortableRunner" in names and names.isdisjoint({"PrismRunner", "SparkRunner"})


def is_notebook(pipeline: beam.Pipeline) -> bool:
    return any(name.endswith("InteractiveRunner") for name in _names(pipeline))


def retries_forever(rows: beam.PCollection[object]) -> bool:
    return not rows.is_bounded and "DataflowRunner" in _names(rows.pipeline)


def takes_checkpoints(pipeline: beam.Pipeline) -> bool:
    """Only Flink's job server knows this option, so it may still be text."""
    interval = pipeline.options.get_all_options(retain_unknown_options=True).get("checkpointing_interval")
    return interval is not None and int(interval) > 0


def is_dry_run(pipeline: beam.Pipeline) -> bool:
    """Other runners ignore the option, and run the job."""
    return "DataflowRunner" in _names(pipeline) and bool(pipeline.options.view_as(TestOptions).dry_run)


def why_it_may_run_again(pipeline: beam.Pipeline) -> str | None:
    """What can run this graph many times without building it again, if anything can."""
    if is_notebook(pipeline):
        return "the InteractiveRunner"
    if pipeline.options.view_as(PortableOptions).output_executable_path:
        return "a jar from --output_executable_path"
    # A Flex Template's launcher also passes this option, but it builds the graph anew for each job.
    is_flex = "FLEX_TEMPLATE_PYTHON_PY_FILE" in os.environ
    return (
        "a classic template"
        if pipeline.options.view_as(GoogleCloudOptions).template_location and not is_flex
        else None
    )


def check_draws_once(rows: beam.PCollection[object]) -> None:
    """Refuses a runner that is known not to keep one secret for each window of these rows."""
    if not rows.is_bounded and "SparkRunner" in _names(rows.pipeline):
        raise ValueError(
            "Spark may recompute the secret of a stream's window, which would spend the budget twice: "
            "run unbounded input on another runner"
        )
    options = rows.pipeline.options
    given = [
        *(options.view_as(GoogleCloudOptions).dataflow_service_options or ()),
        *(options.view_as(DebugOptions).experiments or ()),
    ]
    if any(_AT_LEAST_ONCE in option for option in given):
        raise ValueError(
            "in Dataflow's at-least-once mode a window may be released twice, which would spend the budget "
            f"twice: leave out {_AT_LEAST_ONCE}"
        )


def _names(pipeline: beam.Pipeline) -> set[str]:
    """The names of the runner's class and its bases. Names spare us importing runners that are not in use."""
    return {kind.__name__ for kind in type(pipeline.runner).__mro__}
