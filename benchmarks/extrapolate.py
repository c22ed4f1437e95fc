"""What `auto` would shuffle and compute on a hundred billion pairs, from the counts of benchmarks.shuffles.

python -m benchmarks.extrapolate TEXT.parquet [--pairs 1e11]

It takes the text's words, and its trigrams, which are mostly distinct. The bytes are an upper bound for
blocks like these: relays are taken to merge no keys, and each user's rows to be scattered.
"""

from __future__ import annotations

import argparse
import pickle
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import beam_partition as bp
from beam_partition.engine import blocks
from beam_partition.engine.layout import Layout, shards_for
from beam_partition.engine.routing import FULL_SHARD_FAN, levels_for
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


def row_level(table: pa.Table, layout: Layout) -> tuple[float, float]:
    """The bytes and seconds, for each pair, of one level of the shuffle by user. Users are scattered."""
    keys = table["key"].take(np.random.default_rng(0).choice(len(table), min(len(table), BATCH_ROWS), False))
    scattered = pa.table({"user": np.arange(len(keys)) * 997 + 10**9, "key": keys})
    batches = list(batches_of(scattered, RowFormat.of(None, None, drop_missing_users=False)))
    started = time.process_time()
    sent = [pickle.dumps((layout, piece)) for _, piece in blocks.toward_user_shards(batches, 0, None, layout)]
    list(blocks.toward_user_shards((pickle.loads(piece)[1] for piece in sent), 1, 0, layout))
    return sum(map(len, sent)) / len(keys), (time.process_time() - started) / 2 / len(keys)


def estimate(pairs: Path, total: float) -> list[str]:
    """The cells of the table's row for `total` pairs that are like these. It overwrites the file `pairs`."""
    table, shards = pq.read_table(pairs), shards_for(int(total))
    layout = Layout(Secret.draw(), shards, shards, levels_for(shards, FULL_SHARD_FAN))
    levels, fan = layout.levels, layout.key_routes.fan_out
    row_bytes, row_seconds = row_level(table, layout)
    one_level = traffic_of(pairs, bp.SelectPartitions(1, 1e-5, num_shards=_FEW))
    pq.write_table(table.slice(0, _SMALL_INPUT), pairs)
    few, many = (traffic_of(pairs, bp.SelectPartitions(1, 1e-5, num_shards=n)) for n in (_FEW, _MANY))
    seconds_an_element = (many.cpu_seconds - few.cpu_seconds) / (many.elements.total() - few.elements.total())

    # The measured job had one level, with _FEW neighbours for each of _FEW shards.
    elements = one_level.elements.total() * levels * shards * fan / _FEW**2
    key_bytes = (one_level.bytes.total() - one_level.bytes["rows"]) / len(table)
    seconds = total * levels * (row_seconds + one_level.cpu_seconds / len(table))
    return [
        f"{pc.count_distinct(table['key']).as_py() / len(table):.0%}",
        f"{shards:,} in {levels} levels",
        f"{row_bytes:.0f} + {key_bytes:.0f}",
        f"{total * levels * (row_bytes + key_bytes) / 1e12:.0f} TB",
        f"{elements / 1e6:.0f} million",
        f"{seconds / 3600:.0f} + {elements * seconds_an_element / 3600:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path)
    parser.add_argument("--pairs", type=float, default=1e11)
    args = parser.parse_args()
    print(
        "| keys | distinct | shards | bytes a pair and level: rows + keys | shuffled | elements "
        "| core-hours: data + bookkeeping |\n|---|---:|---:|---:|---:|---:|---:|"
    )
    for name, words in (("words", 1), ("trigrams", 3)):
        with tempfile.TemporaryDirectory() as folder:
            write_pairs(args.text, pairs := Path(folder) / "pairs.parquet", words=words)
            print(f"| {name} | " + " | ".join(estimate(pairs, args.pairs)) + " |", flush=True)


if __name__ == "__main__":
    main()
