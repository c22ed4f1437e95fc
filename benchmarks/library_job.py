"""`auto` at (1, 1e-5) as a user's own Beam job calls it, on Parquet with the columns `user` and `key`.

python -m benchmarks.library_job PAIRS.parquet OUTPUT [--expected-rows N] [--num-shards N] [Beam flags]
"""

import argparse
import gc

import apache_beam as beam

import beam_partition as bp


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("pairs")
    parser.add_argument("output")
    for option in ("--expected-rows", "--num-shards", "--insecure-seed"):
        parser.add_argument(option, type=int)
    parser.add_argument(
        "--only-count", action="store_true", help="select nothing, and write the rows' number"
    )
    args, beam_flags = parser.parse_known_args()
    if args.only_count:
        transform = beam.Map(len) | beam.CombineGlobally(sum).without_defaults() | beam.Map(str)
    else:
        transform = bp.SelectPartitions(
            1,
            1e-5,
            expected_rows=args.expected_rows,
            num_shards=args.num_shards,
            insecure_seed=args.insecure_seed,
        )
    with beam.Pipeline(argv=[f"--runner={bp.LOCAL_RUNNER}", *beam_flags]) as pipeline:
        if "*" in args.pairs:  # On Flink, only this reader spreads the files over the workers.
            tables = pipeline | beam.Create([args.pairs]) | beam.io.ReadAllFromParquetBatched()
        else:
            tables = pipeline | beam.io.ReadFromParquetBatched(args.pairs)
        tables | transform | bp.WriteTextFile(args.output)


if __name__ == "__main__":
    main()
    gc.collect()  # Or the process may hang as it exits: see docs/deploy.md, "On any cluster".
