"""PipelineDP's partition selection at (1, 1e-5) by Gaussian thresholding, its fastest method.

python -m benchmarks.pipelinedp_job PAIRS.parquet OUTPUT [--cap N] [--local | Beam flags]
"""

import argparse
import gc
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pipeline_dp
import pyarrow.parquet as pq

import beam_partition as bp
from benchmarks.processes import LOCAL_RUNNER_FLAG


def select(rows: Any, backend: Any, user: Callable, key: Callable, cap: int) -> Any:
    accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=1, total_delta=1e-5)
    parameters = pipeline_dp.SelectPartitionsParams(
        max_partitions_contributed=cap,
        partition_selection_strategy=pipeline_dp.PartitionSelectionStrategy.GAUSSIAN_THRESHOLDING,
    )
    engine = pipeline_dp.DPEngine(accountant, backend)
    keys = engine.select_partitions(rows, parameters, pipeline_dp.DataExtractors(user, key))
    accountant.compute_budgets()
    return keys


def run_locally(pairs: str, output: str, cap: int) -> None:
    batches = pq.ParquetFile(pairs).iter_batches(columns=["user", "key"])
    rows = [row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True)]
    keys = select(rows, pipeline_dp.LocalBackend(), operator.itemgetter(0), operator.itemgetter(1), cap)
    Path(output).write_text("".join(f"{key}\n" for key in keys))


def run_on_beam(pairs: str, output: str, cap: int, *flags: str) -> None:
    import apache_beam as beam

    with beam.Pipeline(argv=[LOCAL_RUNNER_FLAG, *flags]) as pipeline:
        rows = pipeline | beam.io.ReadFromParquet(pairs)
        keys = select(
            rows, pipeline_dp.BeamBackend(), operator.itemgetter("user"), operator.itemgetter("key"), cap
        )
        keys | bp.WriteTextFile(output)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("pairs")
    parser.add_argument("output")
    parser.add_argument("--cap", type=int, default=100, help="the most keys that a user may keep")
    parser.add_argument("--local", action="store_true", help="use PipelineDP's LocalBackend, not Beam")
    args, beam_flags = parser.parse_known_args()
    if args.local:
        run_locally(args.pairs, args.output, args.cap)
    else:
        run_on_beam(args.pairs, args.output, args.cap, *beam_flags)


if __name__ == "__main__":
    main()
    gc.collect()  # Or the process may hang as it exits: see docs/deploy.md, "On any cluster".
