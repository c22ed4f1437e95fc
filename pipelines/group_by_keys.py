"""The keys of SELECT ... GROUP BY country, query that can be published, from a Parquet event log.

python pipelines/group_by_keys.py --input 'events*.parquet' --output keys.jsonl --epsilon 1 --delta 1e-5
"""

from __future__ import annotations

import argparse
import json

import apache_beam as beam

import beam_partition as bp

USER, GROUP_BY = "user_id", ["country", "query"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True)
    parser.add_argument("--output", required=True)
    parser.add_argument("--epsilon", required=True, type=float)
    parser.add_argument("--delta", required=True, type=float)
    args, beam_flags = parser.parse_known_args(argv)

    selection = bp.SelectPartitions(args.epsilon, args.delta, user=USER, key=GROUP_BY, as_rows=True)
    with beam.Pipeline(argv=beam_flags) as pipeline:
        (
            pipeline
            # Arrow tables are the fast path: no Python runs for each row.
            | beam.io.ReadFromParquetBatched(args.input, columns=[USER, *GROUP_BY])
            | selection
            | beam.Map(lambda row: json.dumps(row._asdict(), ensure_ascii=False))
            | bp.WriteTextFile(args.output)
        )
    print(selection.explain().guarantee)


if __name__ == "__main__":
    main()
