"""A private SUM(price) ... GROUP BY country, region, city, in which a rare city counts toward its region.

python pipelines/group_by_with_fallback.py --input 'sales*.parquet' --output places.jsonl \
    --epsilon 2 --delta 1e-5 --max-price 100

Each sale goes into exactly one group: its city if that can be published, or else the rest of its region, the
rest of its country, or the rest of the world. The keys take half of epsilon and all of delta. PipelineDP's
sums take the other half, with Laplace noise, which needs no delta. Needs `pip install pipeline-dp`.
"""

from __future__ import annotations

import argparse
import json
import math
from typing import Any

import apache_beam as beam
import pipeline_dp

import beam_partition as bp

COLUMNS = ["country", "region", "city"]
PLACES = bp.rollup(*COLUMNS)
REST_OF_THE_WORLD = (bp.ALL, bp.ALL, bp.ALL)
# An element is (place, sale), as Generalize gives it.
EXTRACTORS = pipeline_dp.DataExtractors(
    privacy_id_extractor=lambda pair: pair[1]["user_id"],
    partition_extractor=lambda pair: pair[0],
    value_extractor=lambda pair: float(pair[1]["price"]),
)


def has_price(sale: dict[str, Any]) -> bool:
    """Sales with no price must be dropped: one NaN would show through any noise, and give its user away."""
    return sale["price"] is not None and not math.isnan(sale["price"])


def sums_by_place(
    sales: beam.PCollection, places: beam.PCollection, epsilon: float, max_price: float
) -> beam.PCollection:
    # Choose these bounds without looking at the data. Whatever exceeds them is cut, which biases sums low.
    parameters = pipeline_dp.AggregateParams(
        metrics=[pipeline_dp.Metrics.SUM],
        noise_kind=pipeline_dp.NoiseKind.LAPLACE,
        max_partitions_contributed=2,
        max_contributions_per_partition=2,
        min_value=0,
        max_value=max_price,
        public_partitions_already_filtered=True,  # Generalize gives no other key.
    )
    # Every group must come out, also an empty one. Leaving it out would show that it has no rows.
    rest = sales.pipeline | "Rest of the world" >> beam.Create([REST_OF_THE_WORLD])
    groups = (places, rest) | beam.Flatten()
    accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=epsilon, total_delta=0)
    engine = pipeline_dp.DPEngine(accountant, pipeline_dp.BeamBackend())
    placed = sales | bp.Generalize(places, key=PLACES)
    sums = engine.aggregate(placed, parameters, EXTRACTORS, public_partitions=groups)
    accountant.compute_budgets()
    return sums


def as_json(place: tuple[Any, ...], metrics: Any) -> str:
    """A column that the key leaves out (ALL) is omitted, so that it differs from a null value."""
    named = {column: part for column, part in zip(COLUMNS, place, strict=True) if part is not bp.ALL}
    return json.dumps({**named, "sum": round(metrics.sum, 2)}, ensure_ascii=False)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True)
    parser.add_argument("--output", required=True)
    parser.add_argument("--epsilon", required=True, type=float)
    parser.add_argument("--delta", required=True, type=float)
    parser.add_argument("--max-price", required=True, type=float, help="a higher price counts as this")
    args, beam_flags = parser.parse_known_args(argv)
    half = args.epsilon / 2

    with beam.Pipeline(argv=beam_flags) as pipeline:
        rows = pipeline | beam.io.ReadFromParquet(args.input, columns=["user_id", *COLUMNS, "price"])
        sales = rows | beam.Filter(has_price)
        places = sales | bp.SelectPartitions(half, args.delta, user="user_id", key=PLACES)
        (
            sums_by_place(sales, places, half, args.max_price)
            | beam.MapTuple(as_json)
            | bp.WriteTextFile(args.output)
        )
    print(
        f"Spent epsilon {args.epsilon:g} and delta {args.delta:g} in all: "
        f"({half:g}, {args.delta:g}) on the places, and ({half:g}, 0) on their sums."
    )


if __name__ == "__main__":
    main()
