"""Running a job as a process of its own, and measuring it. All benchmarks time their processes here."""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import beam_partition as bp

LOCAL_RUNNER_FLAG = f"--runner={bp.LOCAL_RUNNER}"
ROOT = Path(__file__).resolve().parents[1]
OUTPUT = "{output}"  # Stands in a command for the file of keys, until `measure` has made a folder for it.
FLAGS = "BEAM_PARTITION_TEST_OPTIONS"  # The variable in which a script of .ci/runners gives its Beam flags.


class Measured(NamedTuple):
    seconds: float  # On the clock, imports included.
    cpu_seconds: float
    gigabytes: float  # Peak resident memory.
    keys: int  # How many were written.


def select_command(data: Path | str, *options: str) -> list[str]:
    """For `measure`: `beam-partition select` at (1, 1e-5), on data with the columns `user` and `key`."""
    budget = ["--epsilon", "1", "--delta", "1e-5"]
    columns = ["--user", "user", "--key", "key"]
    return ["beam_partition", "select", str(data), *columns, *budget, "--output", OUTPUT, *options]


def run_beside(cluster: str, module: str) -> None:
    """Starts a cluster of .ci/runners and runs the module again beside it. It returns only in that run."""
    if "CLUSTER_NAME" not in os.environ:
        os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        # The tests' Java starts quickly but runs slowly, which would handicap a long job.
        os.environ.setdefault("CLUSTER_JAVA_FLAGS", "-XX:+UseParallelGC")
        again = ["python", "-m", module, *sys.argv[1:]]
        sys.exit(subprocess.run([ROOT / ".ci/runners" / cluster, *again]).returncode)


def check_out(commit: str, folder: Path) -> None:
    """Copy the package, as it was at this commit, to the folder. A process that starts there imports it."""
    archive = subprocess.check_output(["git", "archive", commit, "beam_partition"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def measure(module_and_arguments: list[str], checkout: Path = ROOT, cores: int | None = None) -> Measured:
    """Run `python -m ...`, which must write one key a line to the argument OUTPUT.

    It runs the package in `checkout`, on the first `cores` cores or else on all. A failure is a RuntimeError.
    """
    compileall.compile_dir(checkout / "beam_partition", quiet=1)  # As pip does for an installed package.
    with tempfile.TemporaryDirectory() as folder, open(Path(folder) / "log", "w+") as log:
        output = Path(folder) / "keys.txt"
        words = [str(output) if word == OUTPUT else word for word in module_and_arguments]
        started = time.perf_counter()
        pinned = ["taskset", "--cpu-list", f"0-{cores - 1}"] if cores else []
        command = [*pinned, sys.executable, "-m", *words]
        process = subprocess.Popen(command, cwd=checkout, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{log.read()[-2000:].strip()} (exit code {process.returncode})")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)  # Bytes on macOS, KiB on Linux.
        return Measured(
            seconds, usage.ru_utime + usage.ru_stime, peak / 1e9, output.read_bytes().count(b"\n")
        )
