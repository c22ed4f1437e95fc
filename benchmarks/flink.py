"""A library call of `auto` on Flink, inside Beam's job server, beside PipelineDP.

    [FLINK_VERSION=1.20] python -m benchmarks.flink PAIRS.parquet [--runs 3] [--alone]

The file has the columns `user` and `key`. Flink is installed and started as for the tests, on Linux. The jobs
take turns, and the command fails if one misses its target.
"""

from __future__ import annotations

import argparse
import os
import shlex
import statistics
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.processes import FLAGS, OUTPUT, Measured, measure, run_beside

RIVAL = "PipelineDP"
NO_HINT, HINTED, SHARDED = "no hint", "`expected_rows`", "`num_shards=8`"
FLOOR = "only reading the file, and counting its rows"  # No selection in such a job can be faster.
TARGETS = {NO_HINT: 5, HINTED: 8}  # How many times as fast as the rival.
_TINY_PAIRS = 20_000  # For warming up.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pairs", type=lambda text: Path(text).resolve())
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="run only the call with no hint, once")
    args = parser.parse_args()
    run_beside("flink", "benchmarks.flink")
    rows = pq.read_metadata(args.pairs).num_rows
    print(f"{rows:,} pairs, on Flink {os.environ['FLINK_VERSION']} with {os.environ[FLAGS]}\n")
    if args.alone:
        job = run(jobs_on(args.pairs)[NO_HINT])
        print(f"{job.keys:,} keys in {job.seconds:.0f} s")
        return
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder, "sample.parquet")
        pq.write_table(pa.table(next(pq.ParquetFile(args.pairs).iter_batches(_TINY_PAIRS))), sample)
        # A cluster is already running when a job arrives, so no job should pay for warming up Java.
        for words in jobs_on(sample).values():
            run(words)
        jobs = jobs_on(args.pairs)
        turns = [{name: run(words) for name, words in jobs.items()} for _ in range(args.runs)]
    sys.exit(not report(turns))


def jobs_on(pairs: Path) -> dict[str, list[str]]:
    """The words for `measure`. All jobs read the same file, and write their keys in the same way."""
    ours = ["benchmarks.library_job", str(pairs), OUTPUT]
    return {
        RIVAL: ["benchmarks.pipelinedp_job", str(pairs), OUTPUT],
        NO_HINT: ours,
        HINTED: [*ours, f"--expected-rows={pq.read_metadata(pairs).num_rows}"],
        SHARDED: [*ours, "--num-shards=8"],
        FLOOR: [*ours, "--only-count"],
    }


def run(words: list[str]) -> Measured:
    return measure([*words, *shlex.split(os.environ[FLAGS])])


def report(turns: list[dict[str, Measured]]) -> bool:
    """Prints the medians, and returns whether all targets are met."""
    seconds = {name: statistics.median(turn[name].seconds for turn in turns) for name in turns[0]}
    print("| job | keys | seconds | times as fast |\n|---|---:|---:|---:|")
    for name, job in turns[0].items():
        print(f"| {name} | {job.keys:,} | {seconds[name]:.1f} | {seconds[RIVAL] / seconds[name]:.1f} |")
    is_met = {name: seconds[RIVAL] / seconds[name] >= target for name, target in TARGETS.items()}
    for name, target in TARGETS.items():
        print(f"{'met' if is_met[name] else 'MISSED'}: with {name}, at least {target} times as fast")
    return all(is_met.values())


if __name__ == "__main__":
    main()
