"""What `auto` would shuffle and compute on a hundred billion pairs, from the counts of benchmarks.shuffles.

python -m benchmarks.extrapolate TEXT.parquet [--pairs 3e8 1e11]

It takes the text's words, and its trigrams, which are mostly distinct. The bytes are an upper bound for
blocks like these: relays are taken to merge no keys, and each user's rows to be scattered.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import beam_partition as bp
from beam_partition.engine import blocks
from beam_partition.engine.layout import Layout, shards_for
from beam_partition.engine.routing import FULL_SHARD_FAN, ROW_FAN, Routes, levels_for
from beam_partition.graph import parts
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.adapters import BATCH_ROWS
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.randomness import Secret
from benchmarks.datasets import write_pairs
from benchmarks.shuffles import traffic_of

# A small input runs in few shards and in many. The extra time is all bookkeeping, and so prices an element.
_FEW = 8
_MANY = 64
_SMALL_INPUT = 200_000  # Pairs.


def row_level(table: pa.Table, nodes: int) -> tuple[float, float]:
    """The bytes and seconds, for each pair, of one shuffle of scattered users' rows to so many nodes."""
    keys = table["key"].take(np.random.default_rng(0).choice(len(table), min(len(table), BATCH_ROWS), False))
    scattered = pa.table({"user": np.arange(len(keys)) * 997 + 10**9, "key": keys})
    batches = list(batches_of(scattered, RowFormat.of(None, None, drop_missing_users=False)))
    layout, started = Layout(Secret.draw()), time.process_time()
    pieces = blocks.split_by_user(batches, nodes, layout.secret)
    sent = [part for _, piece in pieces for part in parts.cut(layout, piece, compress=True)]
    list(parts.joined(sent))
    return sum(map(len, sent)) / len(keys), (time.process_time() - started) / len(keys)


def estimates(pairs: Path, totals: list[float]) -> Iterator[list[str]]:
    """The cells of a row of the table for each total of pairs that are like these. It overwrites the file."""
    table = pq.read_table(pairs)
    one_level = traffic_of(pairs, bp.SelectPartitions(1, 1e-5, num_shards=_FEW))
    pq.write_table(table.slice(0, _SMALL_INPUT), pairs)
    few, many = (traffic_of(pairs, bp.SelectPartitions(1, 1e-5, num_shards=n)) for n in (_FEW, _MANY))
    seconds_an_element = (many.cpu_seconds - few.cpu_seconds) / (many.elements.total() - few.elements.total())
    key_bytes = (one_level.bytes.total() - one_level.bytes["rows"]) / len(table)

    for total in totals:
        shards = shards_for(int(total))
        levels, row_levels = levels_for(shards, FULL_SHARD_FAN), 1 + (shards > ROW_FAN)
        row_bytes, row_seconds = row_level(table, min(shards, ROW_FAN))
        # The measured job had one level, with _FEW neighbours for each of _FEW shards.
        elements = (
            one_level.elements.total() * levels * shards * Routes(shards, shards, levels).fan_out / _FEW**2
        )
        seconds = total * (row_levels * row_seconds + levels * one_level.cpu_seconds / len(table))
        yield [
            f"{total:.3g}",
            f"{pc.count_distinct(table['key']).as_py() / len(table):.0%}",
            f"{shards:,} in {levels} levels",
            f"{total * row_levels * row_bytes / 1e9:,.1f} + {total * levels * key_bytes / 1e9:,.1f}",
            f"{elements:.2g}",
            f"{seconds / 3600:.3g} + {elements * seconds_an_element / 3600:.3g}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path)
    parser.add_argument("--pairs", type=float, nargs="+", default=[1e11])
    args = parser.parse_args()
    print(
        "| keys | pairs | distinct | shards | shuffled GB: rows + keys | elements "
        "| core-hours: data + bookkeeping |\n|---|---:|---:|---:|---:|---:|---:|"
    )
    for name, words in (("words", 1), ("trigrams", 3)):
        with tempfile.TemporaryDirectory() as folder:
            write_pairs(args.text, pairs := Path(folder) / "pairs.parquet", words=words)
            for cells in estimates(pairs, args.pairs):
                print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
