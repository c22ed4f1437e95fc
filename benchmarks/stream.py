"""An unbounded SelectOverTime on Flink with checkpoints: its rows a second, and its state for each pair.

    python -m benchmarks.stream PAIRS.parquet [--copies 1 10]

The file has the columns `user` and `key`, and its users are whole numbers. The job starts twelve periods
behind the clock, and catches up. Its state is the size of a checkpoint after that, while it waits for the
next period. The command fails if time or state grows faster than the data.
"""

from __future__ import annotations

import argparse
import os
import shlex
import sys
import tempfile
import time
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.transforms.periodicsequence import PeriodicImpulse

import beam_partition as bp
from benchmarks.hosts import copies_of
from benchmarks.processes import FLAGS, run_beside

PERIODS = 12
_EVERY = 600  # Seconds. The source ticks each second, and a period's rows come with its first tick.
_CHECKPOINT_SECONDS = 10
_MOST_SECONDS = 3600
_STOPPING_SECONDS = 10  # Flink goes on for a moment after a cancel has returned.
_CROWD = 5000  # Users who hold a key that is named after their period, so that its end can be seen.


def write_periods(table: pa.Table, copies: int, folder: Path) -> None:
    """A file for each copy and period. Every row falls in a random period, so users keep coming back."""
    rng = np.random.default_rng(0)
    for number, copy in enumerate(copies_of(table, copies)):
        periods = rng.integers(PERIODS, size=len(copy))
        for period in range(PERIODS):
            pq.write_table(copy.filter(periods == period), folder / f"{period}-{number}.parquet")
    for period in range(PERIODS):
        crowd = pa.table(
            {"user": -1 - period * _CROWD - np.arange(_CROWD), "key": [f"end {period}"] * _CROWD}
        )
        pq.write_table(crowd, folder / f"{period}-crowd.parquet")


def catch_up(folder: Path) -> tuple[float, int]:
    """The seconds from the first row to the last period's keys, and the bytes of a checkpoint after that."""
    start = int(time.time()) - PERIODS * _EVERY - 60

    def files_of(at: float) -> list[str]:
        if not (folder / "began").exists():
            (folder / "began").touch()
        period, second = divmod(round(at - start), _EVERY)
        return [] if second else list(map(str, folder.glob(f"{period}-*.parquet")))

    def note_end(key: str) -> None:
        if key == f"end {PERIODS - 1}":
            (folder / "ended").touch()

    flags = ["--streaming", f"--checkpointing_interval={_CHECKPOINT_SECONDS * 1000}"]
    flags += [f"--flink_conf_dir={folder}", *shlex.split(os.environ[FLAGS])]
    (folder / "config.yaml").write_text(f"execution.checkpointing.dir: file://{folder}/checkpoints\n")
    pipeline = beam.Pipeline(argv=flags)
    (
        pipeline
        | PeriodicImpulse(start, fire_interval=1)
        | beam.FlatMap(files_of)
        | beam.Reshuffle()
        | beam.Map(lambda path: pq.read_table(path))
        | bp.SelectOverTime(
            1,
            1e-5,
            periods=PERIODS + _MOST_SECONDS // _EVERY + 1,
            start=start,
            every=_EVERY,
            first_period=1,
            known_keys=["the"],
        )
        | beam.Map(note_end)
    )
    job, deadline = pipeline.run(), time.monotonic() + _MOST_SECONDS
    try:
        while not (size := checkpoint_after(folder / "ended", folder / "checkpoints")):
            if job.state == "FAILED" or time.monotonic() > deadline:
                sys.exit("The job failed, or did not catch up.")
            time.sleep(0.5)
    finally:
        job.cancel()
        time.sleep(_STOPPING_SECONDS)
    return (folder / "ended").stat().st_mtime - (folder / "began").stat().st_mtime, size


def checkpoint_after(mark: Path, checkpoints: Path) -> int:
    """The bytes of a complete checkpoint that is later than the file `mark`, or 0 if there is none."""

    def complete() -> list[Path]:
        return list(checkpoints.glob("*/chk-*/_metadata"))

    try:
        for done in complete():
            size = sum(file.stat().st_size for file in done.parent.iterdir())
            # Once a later checkpoint is complete, Flink deletes this one's files, and the sum may lack some.
            if done.stat().st_mtime > mark.stat().st_mtime and complete() == [done]:
                return size
    except FileNotFoundError:  # The mark is not there yet, or Flink has just replaced the checkpoint.
        pass
    return 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pairs", type=lambda text: Path(text).resolve())
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 10], help="of the users, fewest first")
    args = parser.parse_args()
    run_beside("flink", "benchmarks.stream")
    table, found = pq.read_table(args.pairs), []
    print("| pairs | seconds | rows a second | bytes of state for each pair |\n|---:|---:|---:|---:|")
    for copies in args.copies:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            write_periods(table, copies, Path(folder))
            seconds, size = catch_up(Path(folder))
        pairs = copies * len(table)
        found.append((seconds / pairs, size / pairs))
        print(f"| {pairs:,} | {seconds:.0f} | {pairs / seconds:,.0f} | {size / pairs:.1f} |", flush=True)
    is_met = all(last <= first for first, last in zip(found[0], found[-1], strict=True))
    print(f"\n{'met' if is_met else 'MISSED'}: time and state grow no faster than the data")
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
