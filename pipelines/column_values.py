"""The values that can be published in each column of a Parquet table, all from one budget.

python pipelines/column_values.py --input 'visits*.parquet' --user user_id --columns browser os country \
    --output values.jsonl --epsilon 1 --delta 1e-5

A tool for synthetic data needs such a list for every column. The output has a line for each value, such as
{"column": "browser", "value": "firefox"}.
"""

from __future__ import annotations

import argparse
import json
from typing import Any

import apache_beam as beam

import beam_partition as bp


def as_json(key: tuple[Any, ...], columns: list[str]) -> str:
    """A key has a value in one column, and ALL in the others."""
    column, value = next(pair for pair in zip(columns, key, strict=True) if pair[1] is not bp.ALL)
    return json.dumps({"column": column, "value": value}, ensure_ascii=False, default=str)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True)
    parser.add_argument("--user", required=True)
    parser.add_argument("--columns", required=True, nargs="+")
    parser.add_argument("--output", required=True)
    parser.add_argument("--epsilon", required=True, type=float)
    parser.add_argument("--delta", required=True, type=float)
    args, beam_flags = parser.parse_known_args(argv)

    selection = bp.SelectPartitions(args.epsilon, args.delta, user=args.user, key=bp.key_sets(*args.columns))
    with beam.Pipeline(argv=beam_flags) as pipeline:
        (
            pipeline
            | beam.io.ReadFromParquetBatched(args.input, columns=[args.user, *args.columns])
            | selection
            | beam.Map(as_json, args.columns)
            | bp.WriteTextFile(args.output)
        )
    print(selection.explain().guarantee)


if __name__ == "__main__":
    main()
