"""How the command chooses and starts a runner: Prism's download, templates, and failures to submit."""

import copy
import io
import os
import signal
import socket
import subprocess
import zipfile
from pathlib import Path

import pytest
from apache_beam.io.filesystem import FileMetadata, FileSystem
from apache_beam.options.pipeline_options import GoogleCloudOptions, PortableOptions
from apache_beam.runners.portability import prism_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState
from apache_beam.utils.subprocess_server import JavaJarServer

from beam_partition.cli import failures
from beam_partition.cli.jobs import prism, runner_choice
from beam_partition.cli.options.beam_options import BeamOptions
from beam_partition.cli.progress import Progress

SELECT = "select --user user --key key --epsilon 1 --delta 1e-9 --strategy weighted-gaussian"
RELEASED = "=cmd\napple\nline\\nbreak\n"


@pytest.fixture
def silent_server(monkeypatch, tmp_path):
    """Prism's download goes to a loopback socket of ours that never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(
            prism_runner, "GITHUB_DOWNLOAD_PREFIX", f"http://127.0.0.1:{server.getsockname()[1]}/"
        )
        monkeypatch.setattr(prism_runner.PrismJobServer, "BIN_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(prism, "DOWNLOAD_TIMEOUT_SECONDS", 0.2)
        server.setblocking(False)
        yield server


def test_a_prism_download_that_hangs_is_given_up(cli, silent_server):
    assert "--prism_location" in cli(f"{SELECT} --output out.txt in.csv --runner PrismRunner").error(1)
    silent_server.accept()[0].close()
    assert socket.getdefaulttimeout() is None


@pytest.fixture
def prism_release(monkeypatch, tmp_path):
    """Prism's download is a zip file of ours, with a script in place of the program."""
    monkeypatch.setattr(prism_runner, "GITHUB_DOWNLOAD_PREFIX", f"file://{tmp_path}/releases/")
    monkeypatch.setattr(prism_runner.PrismJobServer, "BIN_CACHE", str(tmp_path / "cache"))
    path = Path(prism_runner.PrismJobServer(BeamOptions([])).path_to_binary().removeprefix("file://"))
    path.parent.mkdir(parents=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(path.stem, "#!/bin/sh\necho prism\n")
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return path


def start_prism(*flags):
    """What the program prints, when started as Beam starts it."""
    options = BeamOptions(["--runner=PrismRunner", *flags])
    runner_choice.choose(options, Progress())
    command, _ = prism_runner.PrismJobServer(options).subprocess_cmd_and_endpoint()
    return subprocess.check_output(list(map(str, command)), text=True)


def test_a_downloaded_prism_starts_and_is_kept_out_of_the_current_folder(prism_release):
    assert start_prism() == "prism\n"
    prism_release.unlink()
    assert start_prism() == "prism\n"
    assert os.listdir() == []


def test_prism_starts_from_a_zip_file_or_a_bare_name(prism_release):
    assert start_prism(f"--prism_location={prism_release}") == "prism\n"
    Path("mine").write_text("#!/bin/sh\necho mine\n")
    assert start_prism("--prism_location=mine") == "mine\n"


def test_a_prism_download_that_was_cut_short_is_not_kept(prism_release):
    whole = prism_release.read_bytes()
    prism_release.write_bytes(whole[:50])
    with pytest.raises(OSError, match="--prism_location"):
        start_prism()
    prism_release.write_bytes(whole)
    assert start_prism() == "prism\n"


@pytest.mark.parametrize(("flags", "seconds"), [([], 365 * 86400), (["--job_server_timeout=7"], 7)])
def test_a_job_on_prism_has_no_deadline_unless_one_is_given(prism_release, flags, seconds):
    options = BeamOptions(["--runner=PrismRunner", *flags])
    runner_choice.choose(options, Progress())
    assert options.view_as(PortableOptions).job_server_timeout == seconds


def test_the_direct_runner_does_not_try_to_download_prism(cli, monkeypatch):
    attempts = []
    monkeypatch.setattr(prism_runner, "PrismRunner", lambda: attempts.append(1))
    assert cli(f"{SELECT} --output out.txt --runner DirectRunner in.csv").code == 0
    assert not attempts


class QueueingRunner(PipelineRunner):
    """Keeps the job, as a service would, and fails if anybody waits for it."""

    jobs = []

    def run_pipeline(self, pipeline, options):
        environment = FnApiRunner()._default_environment
        self.jobs.append((pipeline.to_runner_api(default_environment=environment), options))
        return PipelineResult(PipelineState.RUNNING)


class Bucket(FileSystem):
    """An object store in memory: no folders, and a file appears when it is closed."""

    objects = {}

    @classmethod
    def scheme(cls):
        return "bucket"

    def join(self, base, *parts):
        return "/".join([base.rstrip("/"), *parts])

    def split(self, path):
        return tuple(path.rsplit("/", 1))

    def has_dirs(self):
        return False

    def _list(self, prefix):
        return [self.metadata(path) for path in self.objects if path.startswith(prefix)]

    def metadata(self, path):
        return FileMetadata(path, len(self.objects[path]))

    def exists(self, path):
        return path in self.objects

    def open(self, path, *_):
        return io.BytesIO(self.objects[path])

    def create(self, path, *_):
        class Upload(io.BytesIO):
            def close(self):
                Bucket.objects[path] = self.getvalue()
                super().close()

        return Upload()

    def rename(self, sources, targets):
        for source, target in zip(sources, targets, strict=True):
            self.objects[target] = self.objects.pop(source)

    def delete(self, paths):
        for path in paths:
            del self.objects[path]

    mkdirs = copy = size = last_updated = checksum = None


def test_a_template_is_built_without_data_and_then_does_the_whole_job(cli, monkeypatch):
    monkeypatch.setattr(Bucket, "objects", None)  # Any look at the bucket fails.
    done = cli(
        f"{SELECT} --input=bucket://b/logs --output=bucket://b/out.txt --report=bucket://b/report.json",
        f"--runner={__name__}.QueueingRunner",
        "--template_location=bucket://b/template",
        *["--", "--known_to_the_runner=1"],
    )
    assert done.err.startswith("Built the job, which will write bucket://b/out.txt")
    graph, options = QueueingRunner.jobs.pop()
    assert options.get_all_options(retain_unknown_options=True)["known_to_the_runner"] == "1"

    inputs = {"bucket://b/logs/day/in.csv": Path("in.csv").read_bytes(), "bucket://b/logs/_SUCCESS": b""}
    Bucket.objects = dict(inputs)
    FnApiRunner().run_via_runner_api(graph, options)
    assert Bucket.objects.pop("bucket://b/out.txt").decode() == RELEASED
    assert b"weighted-gaussian" in Bucket.objects.pop("bucket://b/report.json")
    assert Bucket.objects == inputs


def test_a_cluster_may_have_files_that_the_launcher_lacks_but_those_it_has_are_checked(cli):
    line = f"{SELECT} --output out.txt --runner {__name__}.QueueingRunner --no_wait_until_finish"
    assert cli(f"{line} only-on-workers.csv").err.startswith("Started the job")
    assert "no column 'usr'" in cli(f"{line} in.csv --user usr").error(1)
    assert os.listdir() == ["in.csv"]


def test_cached_views_show_the_current_values_of_their_own_options():
    options = BeamOptions(["--job_name=first"])
    view = options.view_as(GoogleCloudOptions)
    duplicate = copy.deepcopy(options)
    duplicate.view_as(GoogleCloudOptions).job_name = "second"
    assert options.view_as(GoogleCloudOptions) is view
    assert (view.job_name, duplicate.get_all_options()["job_name"]) == ("first", "second")


def test_a_refused_submission_gives_the_runner_s_reason(cli, monkeypatch):
    def refuse(*_):
        raise RuntimeError("Java must be installed\non this system")

    monkeypatch.setattr(QueueingRunner, "run_pipeline", refuse)
    message = cli(f"{SELECT} --output out.txt in.csv --runner {__name__}.QueueingRunner").error(1)
    assert message.endswith("could not be started: Java must be installed on this system")


def test_an_interrupt_cancels_a_job_on_a_cluster(cli, monkeypatch):
    cancelled = []
    monkeypatch.setattr(PipelineResult, "wait_until_finish", lambda _: signal.raise_signal(signal.SIGTERM))
    monkeypatch.setattr(PipelineResult, "cancel", lambda result: cancelled.append(result))
    cli(f"{SELECT} --output out.txt in.csv --runner {__name__}.QueueingRunner").error(130)
    assert len(cancelled) == 1


def test_beam_services_names_the_job_server(cli, monkeypatch):
    def name_the_jar(*_):
        raise RuntimeError(JavaJarServer.path_to_beam_jar(":runners:mine:shadowJar"))

    monkeypatch.setattr(QueueingRunner, "run_pipeline", name_the_jar)
    line = f"{SELECT} --output out.txt in.csv --runner {__name__}.QueueingRunner"
    assert (
        cli(line, '--beam_services={":runners:mine:shadowJar": "mine.jar"}').error(1).endswith(": mine.jar")
    )


def test_a_runner_that_fails_while_it_blocks_shows_no_data(cli, monkeypatch):
    def fail(*_):
        raise KeyError("s3cret [while running 'Read']")

    monkeypatch.setattr(QueueingRunner, "run_pipeline", fail)
    message = cli(f"{SELECT} --output out.txt in.csv --runner {__name__}.QueueingRunner").error(1)
    assert message.endswith("failed with KeyError; --verbose shows the details")


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("Traceback:\n  File 'a'\nMemoryError")])
def test_running_out_of_memory_names_the_runners(error):
    message, code = failures.describe(error)
    assert code == 1
    assert "out of memory" in message and "--runner FlinkRunner or DataflowRunner" in message


@pytest.mark.parametrize(
    ("text", "is_java"),
    [
        ("java.lang.StackOverflowError", True),
        ("a.RestClientException: [<Exception on server side:\njava.lang.StackOverflowError\n\tat a", True),
        ("Traceback (most recent call last):\nKeyError: 'java.lang.StackOverflowError'", False),
    ],
)
def test_a_full_java_stack_names_the_setting(text, is_java):
    message, code = failures.describe(RuntimeError(f"Pipeline job failed in state FAILED: {text}"))
    assert code == 1
    assert ("-Xss16m" in message) == is_java
