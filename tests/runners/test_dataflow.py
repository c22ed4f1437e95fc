"""All of a Dataflow job's launch that needs no Google Cloud: translation, size, staging and following."""

import io
import itertools
import json
import re
import runpy
import shlex
import shutil
import signal
import tarfile
import threading
import time
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import apache_beam as beam
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability import common_urns
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from packaging.version import Version

import beam_partition as bp
from beam_partition.cli import progress
from beam_partition.cli.jobs import remote_job
from beam_partition.cli.main import main
from beam_partition.engine.routing import ANY_SHARD_FAN, MAX_LEVELS
from beam_partition.kernels.randomness import Secret
from tests.runners import data, dataflow

pytest.importorskip("google.cloud.dataflow", reason="needs apache-beam[gcp]")

ROOT = Path(__file__).parents[2]
GRAPH_LIMIT_BYTES = 10_000_000
TEMPLATE_VALUES = {
    "input": "gs://bucket/a/*.csv,gs://bucket/b",
    "user": "user id",
    "delta": "1e-9",
    "output": "gs://bucket/keys.parquet",
    "sdk_container_image": "images/beam-partition:1",
    "max_partitions_per_user": "50",
    "min_users": "5",
    "estimate_coverage": "true",
    "drop_missing_users": "true",
    "drop_bad_rows": "true",
    "num_shards": "4000",
    "output_shards": "10",
    "report": "gs://bucket/report.json",
    "overwrite": "false",
}
TEMPLATE_KEYS = [
    {"key": "country,query", "epsilon": "0.5", "strategy": "sips-snaps", "known_keys": "gs://bucket/k.csv"},
    {"text": "body", "tokenizer": "words", "ngrams": "1-2", "rho": "0.03", "rounds": "4"},
    {"rollup": "country,city", "epsilon": "1", "rounds": "2"},
    {"key_set": "browser;os;browser,os", "epsilon": "1", "rounds": "2"},
]
TEMPLATE_TOTALS = {"share": "0.25", "period": "3/12", "ledger": "gs://bucket/ledger"}


def translate(transform):
    pipeline = beam.Pipeline(options=PipelineOptions([*dataflow.flags("gs://bucket"), "--dry_run=true"]))
    pipeline | beam.Create([("user", "key")]) | transform
    return pipeline.run().job.proto_pipeline


@pytest.mark.parametrize("strategy", ["auto", "sips-snaps", "policy-gaussian"])
def test_the_graph_is_small_and_holds_no_secret(strategy, monkeypatch):
    monkeypatch.setattr(Secret, "__init__", lambda *_: pytest.fail("the launching process made a secret"))

    graph = translate(bp.SelectPartitions(1.0, 1e-9, strategy=strategy))

    assert common_urns.primitives.GROUP_BY_KEY.urn in {
        t.spec.urn for t in graph.components.transforms.values()
    }
    assert graph.ByteSize() < GRAPH_LIMIT_BYTES / 10


def test_the_graph_grows_with_the_levels_and_not_with_the_shards():
    def size(strategy, shards):
        return translate(bp.SelectPartitions(1.0, 1e-9, strategy=strategy, num_shards=shards)).ByteSize()

    fullest = [ANY_SHARD_FAN**levels for levels in range(1, MAX_LEVELS + 1)]
    fewest, *by_levels, most = (size("weighted-gaussian", shards) for shards in (2, *fullest, 50_000))
    assert all(1.01 * lower < higher for lower, higher in itertools.pairwise(by_levels))
    assert (fewest, most) == pytest.approx((by_levels[0], by_levels[-1]), rel=0.01)
    assert size("auto", 50_000) < GRAPH_LIMIT_BYTES / 5


@pytest.fixture
def service(gcs, monkeypatch, capfd):
    """Stands in for Dataflow. Its `run` submits a job, and gives the command's exit code and last line."""

    def run(*flags):
        files = [f"{gcs}/in/*.parquet", f"--output={gcs}/keys.txt", "--strategy=optimal"]
        code = main(["select", *data.FLAGS, *files, *server.flags(gcs), *flags])
        first, last = capfd.readouterr().err.splitlines()
        assert first == f"Submitted job {server.JOB_ID}."
        return code, last

    hurried = SimpleNamespace(time=time.time, sleep=lambda _: time.sleep(0.005))
    monkeypatch.setattr("apache_beam.runners.dataflow.dataflow_runner.time", hurried)
    monkeypatch.setattr(remote_job, "POLL_SECONDS", 0)
    monkeypatch.setattr(progress, "LOG_SECONDS", 3600)
    monkeypatch.setattr(threading, "excepthook", lambda _: None)  # Beam's polling thread is meant to die.
    with dataflow.Service() as server:
        server.run = run
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_false_flags_reach_the_service(service):
    from google.cloud.dataflow import WorkerIPAddressConfiguration

    code, line = service.run("--use_public_ips=false", "--dry_run=false")
    assert (code, line.split()[0]) == (0, "Released")
    (pool,) = service.submitted["environment"]["workerPools"]
    assert pool["ipConfiguration"] == WorkerIPAddressConfiguration.WORKER_IP_PRIVATE


QUOTA = "Workflow failed. Causes: Project test-project has insufficient quota(s) to execute this workflow"
TRACEBACK = "Traceback (most recent call last):\n  File 'a.py', line 1\n"
GAVE_UP = "Workflow failed. Causes: S03:Read failed., The job failed because a work item has failed 4 times. "


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        ([QUOTA], QUOTA),
        ([TRACEBACK + "KeyError: 's3cret'", GAVE_UP], "the run failed with KeyError"),
        ([TRACEBACK + "ModuleNotFoundError: No module named 'beam_partition'"], "No module named"),
        ([GAVE_UP + "Root cause: s3cret"], "--verbose shows the details"),
        ([GAVE_UP + "Root cause: Timed out waiting for an update from the worker."], "stopped answering"),
    ],
    ids=["quota", "data", "no image", "quoted worker", "lost worker"],
)
def test_a_failed_job_gives_its_id_and_cause_and_no_data(service, errors, cause):
    service.states, service.errors = ["RUNNING", "RUNNING", "FAILED"], errors
    code, line = service.run()
    assert code == 1
    assert f"job {service.JOB_ID} ended in the state FAILED: " in line
    assert cause in line and "s3cret" not in line


def test_the_wait_outlasts_an_error_in_beams_polling(service):
    service.states, service.errors = ["RUNNING"] * 6 + ["DONE"], None
    code, line = service.run()
    assert (code, line.split()[0], service.states) == (0, "Released", ["DONE"])


def test_a_job_that_is_out_of_sight_is_said_to_be_running(service):
    service.states = ["RUNNING", None]
    code, line = service.run()
    assert (code, service.requested_state) == (1, None)
    assert "may still be running" in line and "Permission denied on the job" in line
    assert f"gcloud dataflow jobs cancel {service.JOB_ID} --project=test-project --region=us-central1" in line


def test_an_interrupt_cancels_the_job(service, monkeypatch):
    from google.cloud.dataflow import JobState

    service.states = ["RUNNING"]
    # Not SIGINT, which is ignored if the tests run in the background.
    monkeypatch.setattr(remote_job.RemoteJob, "wait", lambda _: signal.raise_signal(signal.SIGTERM))
    assert service.run() == (130, f"beam-partition: interrupted; job {service.JOB_ID} is being cancelled")
    assert service.requested_state == JobState.JOB_STATE_CANCELLED


def test_two_runs_of_one_saved_graph_draw_differently(gcs, tmp_path):
    pq.write_table(data.pairs(), tmp_path / "pairs.parquet")
    output = tmp_path / "keys.txt"
    assert (
        main(["select", f"{tmp_path}/pairs.parquet", *data.FLAGS, f"--output={output}", *dataflow.flags(gcs)])
        == 0
    )

    releases = []
    for _ in range(2):
        graph = dataflow.staged_graph(gcs)
        for environment in graph.components.environments.values():
            environment.urn = "beam:env:embedded_python:v1"
        FnApiRunner().run_via_runner_api(graph, PipelineOptions([]))
        releases.append(set(output.read_text().splitlines()))
        output.unlink()

    first, second = releases
    assert first != second
    assert len(first & second) > 50


def test_setup_file_stages_the_whole_package(gcs, tmp_path):
    if not any(Version(found.version).major >= 77 for found in metadata.distributions(name="setuptools")):
        pytest.skip("Beam builds the package with the installed setuptools, which must be 77 or later")
    for name in ("LICENSE", "README.md", "pyproject.toml", "setup.py"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / "beam_partition", tmp_path / "beam_partition")
    files = [f"{gcs}/in/*.parquet", f"--output={gcs}/keys.txt", f"--setup_file={tmp_path}/setup.py"]

    assert main(["select", *data.FLAGS, *files, *dataflow.flags(gcs)]) == 0

    with tarfile.open(fileobj=io.BytesIO(dataflow.staged(gcs, "workflow.tar.gz"))) as archive:
        members = {name.partition("/")[2] for name in archive.getnames()}
    assert members > {str(path.relative_to(tmp_path)) for path in tmp_path.glob("beam_partition/**/*.py")}
    assert "workflow.tar.gz" in json.dumps(dataflow.saved_job(gcs))


@pytest.mark.parametrize("keys", TEMPLATE_KEYS)
def test_the_flex_template_builds_a_job_from_its_parameters(keys, gcs, monkeypatch):
    values = {**TEMPLATE_VALUES, **keys}
    words = [f"--{name}={value}" for name, value in values.items()]
    monkeypatch.setattr("sys.argv", ["flex_template.py", *words, *dataflow.flags(gcs)])

    with pytest.raises(SystemExit, match="^0$"):
        runpy.run_path(str(ROOT / "docker/flex_template.py"), run_name="__main__")

    assert values["sdk_container_image"] in json.dumps(dataflow.saved_job(gcs))
    assert 0 < dataflow.staged_graph(gcs).ByteSize() < GRAPH_LIMIT_BYTES / 10


def test_each_launch_of_the_flex_template_spends_from_the_ledger_and_a_dry_run_does_not(
    gcs, tmp_path, monkeypatch
):
    monkeypatch.setenv("FLEX_TEMPLATE_PYTHON_PY_FILE", "flex_template.py")
    values = TEMPLATE_VALUES | TEMPLATE_KEYS[0] | {"period": "3/12", "ledger": tmp_path}
    words = ["select", *(f"--{name}={value}" for name, value in values.items()), *dataflow.flags(gcs)]

    assert [main([*words, "--dry_run=true"]), main(words), main(words)] == [0, 0, 2]


def test_a_stream_over_time_translates():
    select = bp.SelectOverTime(1, 1e-9, periods=365, start=0, every=86_400, known_keys=["a"])
    assert 0 < translate(select).ByteSize() < GRAPH_LIMIT_BYTES / 10


def test_the_metadata_describes_those_parameters():
    values = (
        TEMPLATE_VALUES
        | TEMPLATE_TOTALS
        | {name: text for keys in TEMPLATE_KEYS for name, text in keys.items()}
    )
    parameters = json.loads((ROOT / "docker/metadata.json").read_text())["parameters"]

    assert sorted(parameter["name"] for parameter in parameters) == sorted(values)
    for parameter in parameters:
        assert parameter["label"] and parameter["helpText"]
        assert all(
            re.fullmatch(pattern, values[parameter["name"]]) for pattern in parameter.get("regexes", [])
        )


def test_the_documented_launch_gives_the_template_its_lists():
    page = (ROOT / "docs/dataflow.md").read_text().replace("\\\n", "")
    words = shlex.split(re.search(r"^gcloud dataflow flex-template run .*", page, re.M)[0])
    values = {}
    for flag, argument in itertools.pairwise(words):
        if flag == "--parameters":  # Split as `gcloud topic escaping` describes.
            delimiter, items = re.fullmatch(r"(?:\^(.+?)\^)?(.*)", argument).groups(",")
            values |= dict(item.split("=", 1) for item in items.split(delimiter))

    parameters = json.loads((ROOT / "docker/metadata.json").read_text())["parameters"]
    required = {each["name"] for each in parameters if not each.get("isOptional")}
    assert set(values) == {"key", "epsilon", *required}
    assert (values["key"], values["input"].count(",")) == ("country,query", 1)


@pytest.mark.parametrize("name", ["docs/dataflow.md", "docker/Dockerfile"])
def test_images_are_built_for_the_workers_processor(name):
    builds = re.findall(r"docker build .*", (ROOT / name).read_text())
    assert builds and all("--platform linux/amd64" in build for build in builds)
