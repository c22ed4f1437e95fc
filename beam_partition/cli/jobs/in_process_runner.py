"""Beam's FnApiRunner, made to report its progress and to give its worker processes the job's options.

Beam has no public way to do either, so each is written to survive a release that changes its internals.
"""

from __future__ import annotations

import contextlib
from typing import Any

from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from apache_beam.portability.api import beam_provision_api_pb2
from apache_beam.runners.portability import portable_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, fn_runner
from apache_beam.runners.runner import PipelineRunner

from beam_partition.cli.failures import OptionError
from beam_partition.cli.progress import Progress


def create(options: PipelineOptions, progress: Progress) -> PipelineRunner:
    try:
        # Worker processes learn the options, such as an S3 endpoint, only from the provision info.
        given = options.get_all_options(drop_default=True)
        encoded = portable_runner.JobServiceHandle.encode_pipeline_options(given)
        provision = beam_provision_api_pb2.ProvisionInfo(pipeline_options=encoded)
        return _ReportingRunner(progress, provision_info=fn_runner.ExtendedProvisionInfo(provision))
    except (AttributeError, TypeError) as error:
        if options.view_as(DirectOptions).direct_running_mode == "multi_processing":
            raise OptionError(
                "with this version of Beam, worker processes would not get the options; "
                "leave out --direct_running_mode"
            ) from error
        return _ReportingRunner(progress)


class _ReportingRunner(FnApiRunner):
    """Shows "step 3 of 20". The number of steps depends on the options alone, so it reveals no data.

    `run_stages` and `_execute_bundle` are Beam's internals. The overrides pass on whatever they are given.
    If Beam renames them or changes their arguments, the job runs all the same and the status is "running".
    """

    def __init__(self, progress: Progress, **settings: Any) -> None:
        super().__init__(**settings)
        self.__progress = progress
        self.__steps = 0
        self.__begun: set[str] = set()

    def run_pipeline(self, *args: Any, **kwargs: Any) -> Any:
        self.__progress.status = "running"
        return super().run_pipeline(*args, **kwargs)

    def run_stages(self, *args: Any, **kwargs: Any) -> Any:
        with contextlib.suppress(Exception):
            self.__steps = len(args[1])  # The list of stages.
        return super().run_stages(*args, **kwargs)

    def _execute_bundle(self, *args: Any, **kwargs: Any) -> Any:
        with contextlib.suppress(Exception):
            self.__begun.add(args[1].stage.name)  # A stage may run as several bundles.
            if len(self.__begun) <= self.__steps:
                self.__progress.status = f"step {len(self.__begun)} of {self.__steps}"
        return super()._execute_bundle(*args, **kwargs)
