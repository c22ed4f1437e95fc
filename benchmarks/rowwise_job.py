"""`auto` on (user, key) tuples, read a row at a time as PipelineDP reads them.

python -m benchmarks.rowwise_job PAIRS.parquet OUTPUT [--discard]

With --discard the tuples go nowhere, which shows what Beam takes to read them.
"""

import argparse
import operator

import apache_beam as beam

import beam_partition as bp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pairs")
    parser.add_argument("output")
    parser.add_argument("--discard", action="store_true")
    args = parser.parse_args()
    with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        (
            pipeline
            | beam.io.ReadFromParquet(args.pairs)
            | beam.Map(operator.itemgetter("user", "key"))
            | (beam.FlatMap(lambda row: None) if args.discard else bp.SelectPartitions(1, 1e-5))
            | bp.WriteTextFile(args.output)
        )


if __name__ == "__main__":
    main()
