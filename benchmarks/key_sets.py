"""A roll-up in one selection: its keys beside two ways of splitting the budget, and its time.

python -m benchmarks.key_sets keys TABLE.parquet --user USER --rollup COLUMN... [--runs 20]
python -m benchmarks.key_sets time [--rows 10000000] [--runs 3]

Both are at (1, 1e-5). `keys` fails if a parent is missing, or if a split gives more keys. `time` runs the
command on a generated table, and fails if its four levels take over four times as long as the finest alone.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import beam_partition as bp
from benchmarks.processes import LOCAL_RUNNER_FLAG, OUTPUT, measure

EPSILON, DELTA = 1.0, 1e-5
ONE_SELECTION = "one selection, with `rollup`"
_LEVELS = {"country": 200, "region": 30, "city": 100, "street": 50}  # The values under each parent.


def keys_by_level(table: pa.Table, user: str, columns: list[str], seed: int) -> dict[str, list[int]]:
    """For each way of spending the budget, how many keys each level has."""
    levels = [columns[:depth] for depth in range(1, len(columns) + 1)]
    parts, shared = len(levels), bp.SharedBudget(EPSILON, DELTA)

    def level_alone(key: list[str], **budget: object) -> int:
        own_seed = seed * parts + len(key)
        return len(bp.select_partitions(table, user=user, key=key, insecure_seed=own_seed, **budget))

    found = bp.select_partitions(
        table, EPSILON, DELTA, user=user, key=bp.rollup(*columns), insecure_seed=seed
    )
    paths = {key[: parts - key.count(bp.ALL)] for key in found}
    if any(path[:-1] not in paths for path in paths if len(path) > 1):
        sys.exit("A released key lacks its parent.")
    return {
        "an equal part of ε and δ for each level": [
            level_alone(key, epsilon=EPSILON / parts, delta=DELTA / parts) for key in levels
        ],
        "an equal share of a `SharedBudget` for each": [
            level_alone(key, budget=shared.share(1 / parts)) for key in levels
        ],
        ONE_SELECTION: [sum(len(path) == len(key) for path in paths) for key in levels],
    }


def compare_keys(args: argparse.Namespace) -> bool:
    table = pq.read_table(args.table, columns=[args.user, *args.rollup])
    runs = [keys_by_level(table, args.user, args.rollup, seed) for seed in range(args.runs)]
    means = {way: np.mean([run[way] for run in runs], axis=0) for way in runs[0]}
    print("| budget |", " | ".join(args.rollup), "| all |\n|---|" + "---:|" * (len(args.rollup) + 1))
    for way, levels in means.items():
        print(f"| {way} |", " | ".join(f"{keys:,.0f}" for keys in (*levels, levels.sum())), "|")
    return max(means, key=lambda way: means[way].sum()) == ONE_SELECTION


def places(rows: int) -> pa.Table:
    """Users have 20 rows each on average, and at every level a place's children follow Zipf's law."""
    rng = np.random.default_rng(0)
    columns = {"user": pa.array(rng.integers(rows // 20, size=rows))}
    for name, values in _LEVELS.items():
        chances = 1 / np.arange(1, values + 1) ** 1.3
        names = pa.array([f"{name} {number}" for number in range(values)])
        columns[name] = names.take(rng.choice(values, rows, p=chances / chances.sum()))
    return pa.table(columns)


def compare_times(args: argparse.Namespace) -> bool:
    ratios = []
    print("| runner | the finest level, seconds | four levels, seconds | ratio |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(places(args.rows), path := Path(folder, "places.parquet"))
        select = ["beam_partition", "select", str(path), "--user=user", "--output", OUTPUT]
        select += [f"--epsilon={EPSILON}", f"--delta={DELTA}"]
        for runner, flags in (("none", []), ("FnApiRunner", [LOCAL_RUNNER_FLAG])):
            turns = [
                [measure([*select, *flags, option, *_LEVELS]).seconds for option in ("--key", "--rollup")]
                for _ in range(args.runs)
            ]
            finest, whole = map(statistics.median, zip(*turns, strict=True))
            ratios.append(whole / finest)
            print(f"| {runner} | {finest:.1f} | {whole:.1f} | {ratios[-1]:.1f} |", flush=True)
    return max(ratios) <= len(_LEVELS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    keys, time = commands.add_parser("keys"), commands.add_parser("time")
    keys.add_argument("table")
    keys.add_argument("--user", required=True)
    keys.add_argument("--rollup", required=True, nargs="+")
    keys.add_argument("--runs", type=int, default=20)
    keys.set_defaults(compare=compare_keys)
    time.add_argument("--rows", type=int, default=10_000_000)
    time.add_argument("--runs", type=int, default=3)
    time.set_defaults(compare=compare_times)
    args = parser.parse_args()
    sys.exit(not args.compare(args))


if __name__ == "__main__":
    main()
