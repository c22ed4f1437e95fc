"""`auto` on a file of pairs, from this checkout and from an earlier commit, taking turns in one run.

python -m benchmarks.against_commit PAIRS.parquet COMMIT [--runs 5]

It times the command with no runner and on the FnApiRunner, and fails if this checkout is slower in any job.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.processes import LOCAL_RUNNER_FLAG, check_out, measure, select_command

JOBS = {
    "no runner": [],
    "FnApiRunner": [LOCAL_RUNNER_FLAG],
    "FnApiRunner, 8 shards": [LOCAL_RUNNER_FLAG, "--num-shards=8"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("commit")
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    print(f"| job | {args.commit} | this checkout | times as long |\n|---|---:|---:|---:|")
    ratios = []
    with tempfile.TemporaryDirectory() as earlier:
        check_out(args.commit, Path(earlier))
        for name, flags in JOBS.items():
            command = select_command(args.pairs.resolve(), "--insecure-seed=1", *flags)
            turns = [(measure(command, Path(earlier)), measure(command)) for _ in range(args.runs)]
            medians = [statistics.median(run.seconds for run in runs) for runs in zip(*turns, strict=True)]
            ratios.append(medians[1] / medians[0])
            cells = (
                f"{seconds:.2f} s, {run.gigabytes:.2f} GB, {run.keys:,} keys"
                for seconds, run in zip(medians, turns[0], strict=True)
            )
            print(f"| {name} | " + " | ".join(cells) + f" | {ratios[-1]:.2f} |", flush=True)
    sys.exit(max(ratios) > 1)


if __name__ == "__main__":
    main()
