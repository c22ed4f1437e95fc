"""A private SELECT product, SUM(price), AVG(price) ... GROUP BY product: our keys, and PipelineDP's numbers.

python pipelines/private_sums_and_means.py --input 'sales*.parquet' --output products.jsonl \
    --epsilon 2 --delta 1e-5 --max-price 100

The keys take half of epsilon and all of delta. The sums and means take the other half, with Laplace noise,
which needs no delta. So the total is (epsilon, delta). Needs `pip install pipeline-dp`.
"""

from __future__ import annotations

import argparse
import json
import math
from operator import itemgetter
from typing import Any

import apache_beam as beam
import pipeline_dp

import beam_partition as bp

EXTRACTORS = pipeline_dp.DataExtractors(
    itemgetter("user_id"), itemgetter("product"), lambda sale: float(sale["price"])
)


def has_price(sale: dict[str, Any]) -> bool:
    """Sales with no price must be dropped: one NaN would show through any noise, and give its user away."""
    return sale["price"] is not None and not math.isnan(sale["price"])


def sums_and_means(
    sales: beam.PCollection, products: beam.PCollection, epsilon: float, max_price: float
) -> beam.PCollection:
    # Choose these bounds without looking at the data. Whatever exceeds them is cut, which biases sums low.
    parameters = pipeline_dp.AggregateParams(
        metrics=[pipeline_dp.Metrics.SUM, pipeline_dp.Metrics.MEAN],
        noise_kind=pipeline_dp.NoiseKind.LAPLACE,
        max_partitions_contributed=4,
        max_contributions_per_partition=1,
        min_value=0,
        max_value=max_price,
        public_partitions_already_filtered=True,  # By KeepSelected.
    )
    kept = sales | bp.KeepSelected(products, key="product")
    accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=epsilon, total_delta=0)
    engine = pipeline_dp.DPEngine(accountant, pipeline_dp.BeamBackend())
    metrics = engine.aggregate(kept, parameters, EXTRACTORS, public_partitions=products)
    accountant.compute_budgets()
    return metrics


def as_json(product: str, metrics: Any) -> str:
    row = {"product": product, "sum": round(metrics.sum, 2), "mean": round(metrics.mean, 2)}
    return json.dumps(row, ensure_ascii=False)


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
        rows = pipeline | beam.io.ReadFromParquet(args.input, columns=["user_id", "product", "price"])
        sales = rows | beam.Filter(has_price)
        products = sales | bp.SelectPartitions(half, args.delta, user="user_id", key="product")
        (
            sums_and_means(sales, products, half, args.max_price)
            | beam.MapTuple(as_json)
            | bp.WriteTextFile(args.output)
        )
    print(
        f"Spent epsilon {args.epsilon:g} and delta {args.delta:g} in all: "
        f"({half:g}, {args.delta:g}) on the products, and ({half:g}, 0) on their sums and means."
    )


if __name__ == "__main__":
    main()
