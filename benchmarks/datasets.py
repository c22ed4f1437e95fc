"""Data for benchmarks: text as (user, key) pairs, and generated data of many shapes.

python -m benchmarks.datasets pairs TEXT.parquet OUT.parquet [--copies 10]
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_partition.arguments import MAX_CAP
from beam_partition.engine.blocks import gather
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.block import Block
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret


def tokens(path: Path | str) -> pa.Table:
    """A row for each whitespace token of a Parquet file with the columns `user` and `text`."""
    table = pq.read_table(path, columns=["user", "text"]).combine_chunks()
    split = pc.split_pattern(table["text"].chunk(0), " ")
    rows = pa.table({"user": table["user"].take(pc.list_parent_indices(split)), "key": split.flatten()})
    return rows.filter(pc.not_equal(rows["key"], ""))


def phrases(rows: pa.Table, words: int) -> pa.Table:
    """A row for each run of this many consecutive tokens of one user."""
    parts = [rows.slice(first, len(rows) - words + 1) for first in range(words)]
    joined = pc.binary_join_element_wise(*(part["key"] for part in parts), " ")
    return parts[0].set_column(1, "key", joined).filter(pc.equal(parts[0]["user"], parts[-1]["user"]))


def write_pairs(text: Path | str, output: Path | str, copies: int = 1, words: int = 1) -> None:
    """Write the text's distinct (user, phrase) pairs as Parquet, sorted by user.

    Each further copy has new users, who hold the same keys.
    """
    rows = phrases(tokens(text), words)
    pairs = rows.group_by(["user", "key"], use_threads=False).aggregate([]).sort_by("user")
    users = pc.max(pairs["user"]).as_py() + 1
    with pq.ParquetWriter(output, pairs.schema) as writer:
        for copy in range(copies):
            writer.write_table(pairs.set_column(0, "user", pc.add(pairs["user"], copy * users)))


def as_block(rows: pa.Table | Iterable[pa.Table]) -> Block:
    """The rows as one block, which keeps all that any strategy would keep of them."""
    batches = batches_of(rows, RowFormat.of(None, None, drop_missing_users=False))
    return gather(batches, Retention(MAX_CAP, repeats=True), Secret.draw(0)).block


def _drawn(
    rng: np.random.Generator, sizes: np.ndarray, exponent: float, keys: int
) -> tuple[np.ndarray, np.ndarray]:
    """The user and key of each row, for users with `sizes` rows who draw among `keys` keys.

    Popularity follows the Zipf-Mandelbrot law: it falls as (rank + 2.7) ** -exponent.
    """
    popularity = np.cumsum((np.arange(keys) + 2.7) ** -exponent)
    users = np.repeat(np.arange(len(sizes)), np.maximum(1, np.round(sizes)).astype(int))
    return users, np.searchsorted(popularity, rng.random(len(users)) * popularity[-1])


def zipf(users: int, median: float, spread: float, exponent: float, keys: int) -> Callable[[int], pa.Table]:
    """A function from a seed to a table of (user, key) rows.

    A user's number of rows is log-normal, with this median, and `spread` as the deviation of its logarithm.
    """

    def make(seed: int) -> pa.Table:
        rng = np.random.default_rng(seed)
        return pa.table(
            _drawn(rng, rng.lognormal(np.log(median), spread, users), exponent, keys), ["user", "key"]
        )

    return make


def table(
    users: int, median: float, spread: float, columns: Sequence[int], skew: float, groups: int = 1
) -> Callable[[int], pa.Table]:
    """As `zipf`, for a GROUP BY on an ordinary table, whose keys are a small set with no long tail.

    Args:
        users, median, spread: As for `zipf`.
        columns: The number of values in each of the key's columns. Each row draws them independently.
        skew: The values' popularity is log-normal, with this deviation of its logarithm.
        groups: Each user is in one of so many groups, as a customer is in a country. Groups share no keys.
            They differ in size, and where users have more rows, the first column has more values.
    """

    def make(seed: int) -> pa.Table:
        rng = np.random.default_rng(seed)

        def drawn(values: int, count: int, deviation: float) -> np.ndarray:
            popularity = rng.lognormal(0, deviation, values)
            return rng.choice(values, count, p=popularity / popularity.sum())

        group = drawn(groups, users, 1)
        scales = rng.lognormal(0, 1 if groups > 1 else 0, groups)
        sizes = np.maximum(1, rng.lognormal(np.log(median * scales[group]), spread).round()).astype(int)
        owners = np.repeat(np.arange(users), sizes)
        keys = np.zeros(len(owners), np.int64)
        for number, scale in enumerate(scales):
            rows = np.flatnonzero(group[owners] == number)
            for values in (math.ceil(columns[0] * scale), *columns[1:]):
                keys[rows] = keys[rows] * values + drawn(values, len(rows), skew)
        return pa.table([owners, keys * groups + group[owners]], ["user", "key"])

    return make


def _bigrams(seed: int) -> pa.Table:
    rng = np.random.default_rng(seed)
    users, words = _drawn(rng, rng.lognormal(np.log(40), 0.6, 15_000), 1.3, 20_000)
    same = users[1:] == users[:-1]
    return pa.table([users[1:][same], (words[:-1] * 20_000 + words[1:])[same]], ["user", "key"])


def _few_heavy(seed: int) -> pa.Table:
    rng = np.random.default_rng(seed)
    sizes = np.where(rng.random(30_000) < 0.003, 5_000, rng.lognormal(np.log(5), 0.6, 30_000))
    return pa.table(_drawn(rng, sizes, 1.1, 100_000), ["user", "key"])


# Generated data sets by name, each a function of a seed.
SHAPES: dict[str, Callable[[int], pa.Table]] = {
    "long documents": zipf(6_000, 200, 0.6, 1.25, 100_000),
    "short documents": zipf(40_000, 12, 0.5, 1.15, 60_000),
    "bigrams": _bigrams,
    "few heavy users": _few_heavy,
    "three keys a user": zipf(60_000, 2.5, 0.6, 1.1, 50_000),
    "one key a user": zipf(100_000, 1, 0, 1.0, 50_000),
    "flat popularity": zipf(10_000, 20, 0.3, 0, 2_500),
    "two keys of a few": zipf(20_000, 2, 0.3, 0.3, 1_500),
    "mostly rare keys": zipf(4_000, 100, 0.6, 0.85, 1_000_000),
    "300 long documents": zipf(300, 300, 0.6, 1.2, 50_000),
    "500 short documents": zipf(500, 12, 0.5, 1.15, 20_000),
    "1,000 users": zipf(1_000, 30, 0.6, 1.1, 20_000),
    "table: 400 products": table(2_500, 8, 0.9, [400], 0.8),
    "table: three columns": table(5_000, 15, 1.1, [12, 6], 0.9, groups=10),
    "table: 800 busy users": table(800, 90, 1.0, [4_000], 1.4),
    "table: long tail": table(12_000, 3, 1.1, [10_000], 1.9),
    "1,000,000 users": zipf(1_000_000, 4, 0.7, 1.1, 500_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["pairs"])
    parser.add_argument("text")
    parser.add_argument("output")
    parser.add_argument("--copies", type=int, default=1)
    args = parser.parse_args()
    write_pairs(args.text, args.output, args.copies)


if __name__ == "__main__":
    main()
