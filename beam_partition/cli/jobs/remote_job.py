"""Following and cancelling a job that a cluster has accepted, and that would outlive this process."""

from __future__ import annotations

import time

import grpc
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions, PortableOptions
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_partition.cli.failures import JobError

POLL_SECONDS = 5.0  # Between requests for the state, once Beam's own wait has failed. A round figure.


class RemoteJob:
    """A submitted job. Each run spends the budget, so errors say whether it may still be running.

    A job server's result has some facts only in private attributes. Each is read with a default, so a
    release of Beam that renames one costs some detail in a message, and never the job.
    """

    def __init__(self, result: PipelineResult, options: PipelineOptions) -> None:
        self._result = result
        self.is_over = False  # Known to have ended, or to be ending.
        self._how_to_stop = "cancel it on the cluster"
        if getattr(result, "has_job", False):  # Only Dataflow's result has this.
            self.id = result.job_id()  # type: ignore[attr-defined]
            cloud = options.view_as(GoogleCloudOptions)
            self._how_to_stop = (
                f"run `gcloud dataflow jobs cancel {self.id} --project={cloud.project} "
                f"--region={cloud.region}`"
            )
        else:
            self.id = getattr(result, "_job_id", None)
        # LOOPBACK, which Flink and Spark choose for a local master, runs the workers in this process.
        is_loopback = options.view_as(PortableOptions).environment_type == "LOOPBACK"
        self.has_workers_here = bool(getattr(result, "_cleanup_callbacks", is_loopback))

    def __str__(self) -> str:
        return f"job {self.id}" if self.id else "the job"

    def wait(self) -> None:
        """Wait for the job to end. Raises JobError if it fails, or if its state cannot be learnt."""
        cause = None
        try:
            state = self._result.wait_until_finish()
        except Exception as error:
            # Beam raises both when the job fails and when it loses sight of the job.
            state, cause = self._state_after(error)
        self.is_over = True
        if state != PipelineState.DONE:
            raise JobError(f"{self} ended in the state {state}") from cause

    def cancel(self) -> str:
        """Try to stop the job, and say what became of it."""
        try:
            state = self._result.cancel()
        except (Exception, KeyboardInterrupt):
            return f"{self} could not be cancelled, and {self._may_be_running()}"
        self.is_over = True
        return f"{self} had already finished" if state == PipelineState.DONE else f"{self} is being cancelled"

    def _state_after(self, error: Exception) -> tuple[str, Exception | None]:
        """The job's final state after Beam's wait has raised `error`, and `error` if it may be the cause."""
        # A job server need not be asked again if it has reported the end, and it may be gone by now.
        state = getattr(self._result, "_state", None)
        if PipelineState.is_terminal(state):
            return str(state), error
        if not self.id:
            raise JobError(f"{self} {self._may_be_running()}; waiting for it failed") from error
        if self.has_workers_here:  # Beam has stopped them, so the job cannot finish.
            raise JobError(f"{self.cancel()}, because waiting for it failed") from error
        try:
            if PipelineState.is_terminal(state := self._result.state):
                # These errors only mean that the wait broke off. Dataflow's runner raises the first.
                return state, None if isinstance(error, AssertionError | grpc.RpcError) else error
            while not PipelineState.is_terminal(state := self._result.state):
                time.sleep(POLL_SECONDS)
        except Exception as refusal:
            # An answer to a question about the state holds no data.
            reason = OSError(refusal.details() if isinstance(refusal, grpc.Call) else str(refusal))
            raise JobError(f"{self} {self._may_be_running()}; asking for its state failed") from reason
        return state, None

    def _may_be_running(self) -> str:
        return f"may still be running and write its output (to stop it, {self._how_to_stop})"
