"""A whole private SELECT query, COUNT(*) ... GROUP BY query: our keys, and PipelineDP's counts.

python pipelines/private_group_by.py --input 'events*.parquet' --output counts.jsonl --epsilon 2 --delta 1e-5

The keys take half of epsilon and all of delta. The counts take the other half, with Laplace noise, which
needs no delta. So the total is (epsilon, delta). Needs `pip install pipeline-dp`.
"""

from __future__ import annotations

import argparse
import dataclasses
import json
from operator import itemgetter

import apache_beam as beam
import pipeline_dp

import beam_partition as bp

# Choose these bounds without looking at the data. Whatever exceeds them is cut, which biases counts low.
COUNT = pipeline_dp.AggregateParams(
    metrics=[pipeline_dp.Metrics.COUNT],
    noise_kind=pipeline_dp.NoiseKind.LAPLACE,
    max_partitions_contributed=8,
    max_contributions_per_partition=2,
)
EXTRACTORS = pipeline_dp.DataExtractors(itemgetter("user_id"), itemgetter("query"), lambda event: 0)


def private_counts(events: beam.PCollection, epsilon: float, delta: float) -> beam.PCollection:
    keys = events | bp.SelectPartitions(epsilon / 2, delta, user="user_id", key="query")
    kept = events | bp.KeepSelected(keys, key="query")

    accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=epsilon / 2, total_delta=0)
    engine = pipeline_dp.DPEngine(accountant, pipeline_dp.BeamBackend())
    # The rows are filtered already, so PipelineDP need not join them with the keys again.
    parameters = dataclasses.replace(COUNT, public_partitions_already_filtered=True)
    counts = engine.aggregate(kept, parameters, EXTRACTORS, public_partitions=keys)
    accountant.compute_budgets()
    return counts


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True)
    parser.add_argument("--output", required=True)
    parser.add_argument("--epsilon", required=True, type=float)
    parser.add_argument("--delta", required=True, type=float)
    args, beam_flags = parser.parse_known_args(argv)

    with beam.Pipeline(argv=beam_flags) as pipeline:
        events = pipeline | beam.io.ReadFromParquet(args.input, columns=["user_id", "query"])
        (
            private_counts(events, args.epsilon, args.delta)
            | beam.MapTuple(lambda query, metrics: {"query": query, "count": round(metrics.count)})
            | beam.Map(json.dumps, ensure_ascii=False)
            | bp.WriteTextFile(args.output)
        )


if __name__ == "__main__":
    main()
