"""`auto` on a Flink cluster of three task managers: its time, memory and shuffled bytes, and its keys.

    [FLINK_VERSION=1.20] python -m benchmarks.hosts PAIRS.parquet [--copies 10] [--jobs no-hint] [Beam flags]

The file has the columns `user` and `key`, and its users are whole numbers. .ci/runners/hosts starts the
cluster. Each job is seeded, and the command fails unless it releases exactly the keys of a run in memory.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import re
import shlex
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import beam_partition as bp
from benchmarks.processes import FLAGS, OUTPUT, ROOT, run_beside, select_command

SEED = 1
DASHBOARD = "http://10.0.0.3:8081"
JOBS = ("no-hint", "expected-rows", "command")
# What marks the command line of each kind of process whose memory is shown.
PROCESSES = {"task manager": b"TaskManagerRunner", "Python worker": b"sdk_worker_main"}
_POLL_SECONDS = 0.5


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("pairs", type=lambda text: Path(text).resolve())
    parser.add_argument("--copies", type=int, nargs="+", default=[10], help="of the users, fewest first")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS[:1])
    args, beam_flags = parser.parse_known_args()
    run_beside("hosts", "benchmarks.hosts")
    import boto3  # Only the cluster's venv has it.

    bucket, table = boto3.resource("s3").Bucket("data"), pq.read_table(args.pairs)
    flags, all_equal = [*shlex.split(os.environ[FLAGS]), *beam_flags], True
    print(f"Flink {os.environ['FLINK_VERSION']}", *beam_flags, "\n")
    print(
        "| pairs | job | seconds | shuffled GB | " + " | ".join(f"{name}, GB" for name in PROCESSES), end=""
    )
    print(" | keys | as in memory |\n|---:|---|---:|---:|---:|---:|---:|---|")
    for copies in args.copies:
        for number, copy in enumerate(copies_of(table, copies)):
            pq.write_table(copy, file := io.BytesIO())
            bucket.put_object(Key=f"pairs/{number}.parquet", Body=file.getvalue())
        expected = bp.select_partitions(copies_of(table, copies), 1, 1e-5, insecure_seed=SEED)
        for job in args.jobs:
            output = f"{job}-{copies}.jsonl" if job == "command" else f"{job}-{copies}.txt"
            words = command_of(job, f"s3://data/{output}", copies * len(table))
            seconds, peaks = watched([sys.executable, "-m", *words, *flags])
            lines = bucket.Object(output).get()["Body"].read().decode().split("\n")[:-1]
            keys = [json.loads(line)["key"] for line in lines] if job == "command" else lines
            all_equal &= (is_equal := sorted(keys) == sorted(expected))
            memory = " | ".join(f"{peaks.get(name, 0) / 1e9:.2f}" for name in PROCESSES)
            cells = f"{seconds:.0f} | {shuffled_bytes() / 1e9:.2f} | {memory} | {len(keys):,} | {is_equal}"
            print(f"| {copies * len(table):,} | {job} | {cells} |", flush=True)
    sys.exit(not all_equal)


def copies_of(table: pa.Table, copies: int) -> Iterator[pa.Table]:
    """Each copy has new users, who hold the same keys."""
    users = pc.max(table["user"]).as_py() + 1
    for copy in range(copies):
        yield pa.table({"user": pc.add(table["user"], copy * users), "key": table["key"]})


def command_of(job: str, output: str, rows: int) -> list[str]:
    source, seed = "s3://data/pairs/*.parquet", f"--insecure-seed={SEED}"
    if job == "command":
        return [output if word == OUTPUT else word for word in select_command(source, seed, "--")]
    hint = [f"--expected-rows={rows}"] if job == "expected-rows" else []
    return ["benchmarks.library_job", source, output, seed, *hint]


def watched(command: list[str]) -> tuple[float, dict[str, int]]:
    """Runs a job. Returns its seconds, and the most resident bytes of any one process of each kind."""
    started, peaks = time.perf_counter(), {}
    with subprocess.Popen(command, cwd=ROOT, stdout=sys.stderr) as job:
        while job.poll() is None:
            time.sleep(_POLL_SECONDS)
            for process in Path("/proc").glob("[0-9]*"):  # Only the cluster's processes are visible here.
                with contextlib.suppress(OSError):  # It has just ended.
                    peak = re.search(r"VmHWM:\s*(\d+) kB", (process / "status").read_text())
                    for name, mark in PROCESSES.items():
                        if peak and mark in (process / "cmdline").read_bytes():
                            peaks[name] = max(peaks.get(name, 0), int(peak[1]) * 1024)
    if job.returncode:
        sys.exit(f"The job failed with the exit code {job.returncode}.")
    return time.perf_counter() - started, peaks


def shuffled_bytes() -> int:
    """What the last job's shuffles took in, by Flink's own count."""
    last = max(dashboard("jobs/overview")["jobs"], key=lambda job: job["start-time"])
    tasks = dashboard(f"jobs/{last['jid']}")["vertices"]
    # A task's name lists its steps, and only the first reads from the network.
    shuffles = [task for task in tasks if " shuffle" in task["name"].partition(" -> ")[0]]
    return sum(task["metrics"]["read-bytes"] for task in shuffles)


def dashboard(path: str) -> Any:
    with urllib.request.urlopen(f"{DASHBOARD}/{path}") as response:
        return json.load(response)


if __name__ == "__main__":
    main()
