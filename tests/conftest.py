"""What all tests share: no search for credentials, seeded Hypothesis, and pipelines on the chosen runner."""

import os
import shlex
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import beam_partition as bp

# No test may look for cloud credentials or a metadata server.
os.environ["NO_GCE_CHECK"] = "true"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# gRPC may log the end of one test's server during the next test, which reads its own standard error.
os.environ["GRPC_VERBOSITY"] = "NONE"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LOCAL_RUNNER_FLAG = f"--runner={bp.LOCAL_RUNNER}"
RUNNER_FLAGS = shlex.split(os.environ.get("BEAM_PARTITION_TEST_OPTIONS", LOCAL_RUNNER_FLAG))


def new_pipeline(*flags):
    """A pipeline on the in-process runner, unless BEAM_PARTITION_TEST_OPTIONS names another."""
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions

    return beam.Pipeline(options=PipelineOptions([*RUNNER_FLAGS, *flags]))


def _save(element, folder):
    import pickle

    with open(Path(folder) / str(os.getpid()), "ab", buffering=0) as file:
        file.write(pickle.dumps(element))


def collect(build, *flags):
    """Run a pipeline, and give the elements of the PCollection that `build(pipeline)` returns."""
    import pickle

    import apache_beam as beam

    elements = []
    with tempfile.TemporaryDirectory() as folder:
        with new_pipeline(*flags) as pipeline:
            build(pipeline) | "Collect" >> beam.Map(_save, folder)
        for path in Path(folder).iterdir():
            with path.open("rb") as file:
                while file.peek(1):
                    elements.append(pickle.load(file))
    return elements


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the IMDb and WordNet data are not in ../shared/data")
    return SHARED_DATA
