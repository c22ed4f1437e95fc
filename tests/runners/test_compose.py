"""The Compose file cannot run without a Docker engine, so it must agree with the Flink set-up that does."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
HOSTS = "".join((ROOT / ".ci/runners" / name).read_text() for name in ("hosts", "hosts-server/host"))


def test_has_the_release_and_the_memory_settings_of_the_tested_hosts():
    tested = dict(re.findall(r"-D(taskmanager\.memory\S+)=(\S+)", HOSTS))
    release = re.search(r"2\.0\) release=(\S+)", HOSTS)[1]
    for service in (SERVICES["jobmanager"], SERVICES["taskmanager"]):
        settings = yaml.safe_load(service["environment"]["FLINK_PROPERTIES"])
        assert {name: value for name, value in settings.items() if ".memory." in name} == tested != {}
        assert service["image"].startswith(f"flink:{release}-")


def test_has_only_flags_that_the_flink_tests_use():
    serve = (ROOT / ".ci/runners/flink-server/serve").read_text().replace("localhost:8099", "jobserver:8099")
    flags = SERVICES["select"]["entrypoint"][2].partition(" -- ")[2].split()
    assert flags and set(flags) <= set(serve.split())


def test_the_job_server_has_the_workers_version_of_beam():
    version = re.search(r"ARG BEAM_VERSION=(.+)", DOCKERFILE)[1]
    assert SERVICES["jobserver"]["image"].endswith(f":{version}-flink2.0")


def test_the_image_reads_delta_tables_and_pins_what_it_builds_on():
    assert "source[delta]" in DOCKERFILE and "latest" not in DOCKERFILE


def test_the_image_and_the_benchmarks_workers_both_have_the_default_allocator():
    for text in (DOCKERFILE, (ROOT / ".ci/runners/serving.sh").read_text()):
        assert not re.search("MALLOC_|MEMORY_POOL", text)


def test_every_container_has_the_platform_that_the_images_are_built_for():
    assert {service["platform"] for service in SERVICES.values()} == {"linux/amd64"}
