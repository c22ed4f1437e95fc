"""The command and a job server such as Flink's or Spark's, for which one on loopback stands in."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from apache_beam.portability.api import beam_job_api_pb2 as api
from apache_beam.portability.api import beam_job_api_pb2_grpc as service
from apache_beam.runners.portability import flink_runner, job_server

from beam_partition.cli.jobs import remote_job
from beam_partition.outputs.destination import Destination

SELECT = "select in.csv --user user --key key --epsilon 1 --delta 1e-9 --strategy optimal --output out.txt"
SELECT += " --environment_type=EXTERNAL --environment_config=127.0.0.1:1"
RUNNING, DONE, FAILED = api.JobState.RUNNING, api.JobState.DONE, api.JobState.FAILED


class JobServer(service.JobServiceServicer):
    """Accepts any job as J-17, runs nothing, and reports the states that a test gives it."""

    def __init__(self):
        # The stream of states. In it, None breaks the connection, and a signal is sent to the command.
        self.streamed = [RUNNING, DONE]
        self.polled = []  # The answers to requests for the state, after which the server is down.
        self.error = ""
        self.can_cancel = True
        self.cancelled = []
        self.options = None
        self.is_waited_for = threading.Event()

    def DescribePipelineOptions(self, request, context):
        kind, option = api.PipelineOptionType, api.PipelineOptionDescriptor
        return api.DescribePipelineOptionsResponse(
            options=[
                option(name="max_bundle_size", type=kind.INTEGER),
                option(name="is_off", type=kind.BOOLEAN, default_value="false"),
                option(name="is_on", type=kind.BOOLEAN, default_value="true"),
                option(name="streaming", type=kind.BOOLEAN, default_value="false"),
            ]
        )

    def Prepare(self, request, context):
        self.options = {name.split(":")[2]: value for name, value in request.pipeline_options.items()}
        return api.PrepareJobResponse(preparation_id="prepared")

    def Run(self, request, context):
        return api.RunJobResponse(job_id="J-17")

    def GetStateStream(self, request, context):
        if request.job_id != "J-17":
            context.abort(grpc.StatusCode.NOT_FOUND, "no such job")
        for event in self.streamed:
            if event is None:
                context.abort(grpc.StatusCode.UNAVAILABLE, "connection reset")
            elif isinstance(event, signal.Signals):
                self.is_waited_for.wait(30)
                ended = threading.Event()
                context.add_callback(ended.set)
                signal.pthread_kill(threading.main_thread().ident, event)
                ended.wait(30)
            else:
                yield api.JobStateEvent(state=event)

    def GetMessageStream(self, request, context):
        message = api.JobMessage(importance=api.JobMessage.JOB_MESSAGE_ERROR, message_text=self.error)
        yield api.JobMessagesResponse(message_response=message)

    def GetState(self, request, context):
        if not self.polled:
            context.abort(grpc.StatusCode.UNAVAILABLE, "the server is going down")
        return api.JobStateEvent(state=self.polled.pop(0))

    def Cancel(self, request, context):
        if not self.can_cancel:
            context.abort(grpc.StatusCode.UNAVAILABLE, "the server is going down")
        self.cancelled.append(request.job_id)
        return api.CancelJobResponse(state=api.JobState.CANCELLING)


@pytest.fixture
def server(monkeypatch):
    jobs, listener = JobServer(), grpc.server(ThreadPoolExecutor(4))
    service.add_JobServiceServicer_to_server(jobs, listener)
    jobs.endpoint = f"127.0.0.1:{listener.add_insecure_port('127.0.0.1:0')}"
    jobs.line = f"{SELECT} --runner PortableRunner --job_endpoint {jobs.endpoint}"
    jobs.discards = []
    wait = remote_job.RemoteJob.wait
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(remote_job, "POLL_SECONDS", 0)
    monkeypatch.setattr(remote_job.RemoteJob, "wait", lambda job: (jobs.is_waited_for.set(), wait(job)))
    monkeypatch.setattr(Destination, "abandon", lambda _: jobs.discards.append(1))
    listener.start()
    yield jobs
    listener.stop(0).wait()


def last_line(done, code):
    """The command's second and last line, after checking its exit code and that it gave the job's id."""
    first, last = done.err.splitlines()
    assert (done.code, first) == (code, "Submitted job J-17.")
    return last


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--max_bundle_size 5", {"max_bundle_size": "5", "is_off": False, "is_on": True}),
        ("--is_off=true --is_on=false", {"is_off": True, "is_on": False}),
        ("--is_off --is_on --streaming=false", {"is_off": True, "is_on": True, "streaming": False}),
    ],
)
def test_its_own_options_reach_it(cli, server, flags, expected):
    assert last_line(cli(f"{server.line} -- {flags}"), 0).startswith("Released")
    assert server.options.items() >= expected.items()


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("--max_bundle=5", "knows --max_bundle (did you mean --max_bundle_size?)"),
        ("--max_bundle_size=five", "invalid int value"),
        ("--is_on=maybe", "invalid boolean value"),
    ],
)
def test_an_option_that_it_would_not_get_stops_the_submission(cli, server, flag, expected):
    assert expected in cli(f"{server.line} -- {flag}").error(2)
    assert server.options is None


def test_a_job_that_is_not_waited_for_gives_its_id(cli, server):
    assert last_line(cli(f"{server.line} --no_wait_until_finish"), 0).startswith("Started the job")


def test_a_failed_job_gives_its_id_and_cause_and_no_data(cli, server):
    server.streamed, server.error = [RUNNING, FAILED], "Traceback:\n  File 'a'\nKeyError: 's3cret'"
    assert last_line(cli(server.line), 1) == (
        "beam-partition: error: job J-17 ended in the state FAILED: the run failed with KeyError; "
        "--verbose shows the details"
    )
    assert server.discards


def test_a_broken_connection_does_not_end_the_wait(cli, server):
    server.streamed, server.polled = [RUNNING, None], [RUNNING, RUNNING, DONE]
    assert last_line(cli(server.line), 0).startswith("Released")
    assert not server.polled


def test_a_job_that_is_out_of_sight_may_be_running_and_keeps_its_drafts(cli, server):
    server.streamed = [RUNNING, None]
    message = last_line(cli(server.line), 1)
    assert "job J-17 may still be running" in message and message.endswith("the server is going down")
    assert not server.discards


def test_an_interrupt_cancels_the_job_before_beam_stops_the_server_that_it_started(cli, server, monkeypatch):
    cancelled_by_then = []

    class Started(job_server.ExternalJobServer):
        def stop(self):
            cancelled_by_then.append(list(server.cancelled))

    monkeypatch.setattr(flink_runner, "FlinkJarJobServer", lambda _: Started(server.endpoint, 30))
    server.streamed = [RUNNING, signal.SIGTERM]  # A job in the background ignores SIGINT.
    done = cli(f"{SELECT} --runner FlinkRunner")
    assert last_line(done, 130) == "beam-partition: interrupted; job J-17 is being cancelled"
    assert server.cancelled == ["J-17"] and [] not in cancelled_by_then


def test_an_interrupt_says_if_the_job_could_not_be_cancelled(cli, server):
    server.streamed, server.can_cancel = [RUNNING, signal.SIGTERM], False
    assert "job J-17 could not be cancelled, and may still be running" in last_line(cli(server.line), 130)
    assert not server.discards
