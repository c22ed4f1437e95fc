"""The command still works after a release of Beam that changes the internals that it uses."""

import inspect
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest
from apache_beam.options.pipeline_options import PortableOptions, PrismRunnerOptions
from apache_beam.runners.portability import portable_runner, prism_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, fn_runner
from apache_beam.runners.runner import PipelineState

from beam_partition.cli.failures import JobError
from beam_partition.cli.jobs import prism
from beam_partition.cli.jobs.remote_job import RemoteJob
from beam_partition.cli.options.beam_options import BeamOptions
from beam_partition.cli.progress import Progress
from tests.cli.conftest import POPULAR

SELECT = "select in.csv --user user --key key --epsilon 1 --delta 1e-9 --strategy weighted-gaussian"
SELECT += " --output out.txt --runner DirectRunner"
CALLERS = {"run_stages": "run_via_runner_api", "_execute_bundle": "run_stages"}


@pytest.fixture
def last_status(cli, monkeypatch):
    """Runs a job to its end, and gives what its line of progress said last."""
    statuses, stop = [], Progress.__exit__
    monkeypatch.setattr(Progress, "__exit__", lambda self, *_: (statuses.append(self.status), stop(self))[1])

    def run():
        done = cli(SELECT)
        assert done.code == 0, done.err
        assert len(Path("out.txt").read_text().splitlines()) == len(POPULAR)
        return statuses.pop()

    return run


def rewrite_call(monkeypatch, method, call):
    """Make the FnApiRunner's own call of `method` begin with the text `call`."""
    caller = CALLERS[method]
    source = textwrap.dedent(inspect.getsource(getattr(FnApiRunner, caller)))
    assert f"self.{method}(" in source, "Beam has really changed; see cli/jobs/in_process_runner.py"
    names = dict(vars(fn_runner))
    exec(source.replace(f"self.{method}(", call), names)
    monkeypatch.setattr(FnApiRunner, caller, names[caller])


def test_this_version_of_beam_shows_its_steps(last_status):
    _, step, _, steps = last_status().split()
    assert step == steps


@pytest.mark.parametrize("method", CALLERS)
def test_a_renamed_method_only_hides_the_steps(last_status, monkeypatch, method):
    monkeypatch.setattr(FnApiRunner, "renamed", getattr(FnApiRunner, method), raising=False)
    monkeypatch.delattr(FnApiRunner, method)
    rewrite_call(monkeypatch, method, "self.renamed(")
    assert last_status() == "running"


@pytest.mark.parametrize("method", CALLERS)
def test_a_new_first_argument_only_hides_the_steps(last_status, monkeypatch, method):
    original = getattr(FnApiRunner, method)
    monkeypatch.setattr(FnApiRunner, method, lambda self, new, *old: original(self, *old))
    rewrite_call(monkeypatch, method, f"self.{method}('new', ")
    assert last_status() == "running"


@pytest.mark.parametrize("method", CALLERS)
def test_arguments_by_keyword_only_hide_the_steps(last_status, monkeypatch, method):
    original = getattr(FnApiRunner, method)
    monkeypatch.setattr(FnApiRunner, method, lambda self, *, old: original(self, *old))
    rewrite_call(monkeypatch, method, f"(lambda *old: self.{method}(old=old))(")
    assert last_status() == "running"


def test_without_a_way_to_pass_on_options_only_worker_processes_are_refused(cli, last_status, monkeypatch):
    monkeypatch.delattr(portable_runner.JobServiceHandle, "encode_pipeline_options")
    message = cli(f"{SELECT} --direct_running_mode multi_processing").error(2)
    assert message.endswith("leave out --direct_running_mode")
    assert last_status().startswith("step")


def test_without_a_way_to_fetch_prism_that_is_left_to_beam(monkeypatch):
    monkeypatch.delattr(prism_runner, "PrismJobServer")
    prism.prepare(options := BeamOptions(["--runner=PrismRunner"]))
    assert options.view_as(PrismRunnerOptions).prism_location is None
    assert options.view_as(PortableOptions).job_server_timeout > 86_400


@pytest.mark.parametrize(("environment", "has_workers_here"), [("LOOPBACK", True), ("DOCKER", False)])
def test_a_job_is_followed_without_the_private_attributes_of_its_result(environment, has_workers_here):
    result = SimpleNamespace(wait_until_finish=lambda: PipelineState.DONE)
    job = RemoteJob(result, BeamOptions([f"--environment_type={environment}"]))
    assert (str(job), job.has_workers_here) == ("the job", has_workers_here)
    job.wait()
    assert job.is_over


def test_a_job_whose_end_cannot_be_learnt_is_said_to_be_running():
    def fail():
        raise RuntimeError

    job = RemoteJob(SimpleNamespace(wait_until_finish=fail), BeamOptions([]))
    with pytest.raises(JobError, match="may still be running"):
        job.wait()
    assert not job.is_over
