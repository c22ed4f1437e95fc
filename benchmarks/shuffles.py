"""The elements and bytes that enter each shuffle of a Beam job, as the shards grow.

python -m benchmarks.shuffles TEXT.parquet [--shards 8 64 512 4096] [--rounds 12]

The data stays the same, so what grows is bookkeeping. The command fails if the elements grow faster than
S log S. Counts do not need an idle machine.
"""

from __future__ import annotations

import argparse
import itertools
import math
import re
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import execution

import beam_partition as bp
from beam_partition.graph import runners
from benchmarks.datasets import write_pairs

# Each shuffle is of the first kind that matches its name.
KINDS = {
    "rows": r"Relay rows|Build blocks",
    "key names": r"Relay keys|Register keys",
    "rounds": r"Weigh|Add up|Decide|Hand down",
    "other": r"",
}


@dataclass
class Traffic:
    """What entered a job's shuffles, by their kind in KINDS, and the job's CPU time."""

    elements: Counter[str] = field(default_factory=Counter)
    bytes: Counter[str] = field(default_factory=Counter)
    cpu_seconds: float = 0.0


def traffic_of(pairs: Path | str, selection: bp.SelectPartitions) -> Traffic:
    """Run the selection on the FnApiRunner. No metric counts shuffled bytes, so its buffers are patched."""
    traffic, kinds = Traffic(), {}
    get_buffer, append = execution.BundleContextManager.get_buffer, execution.GroupingBuffer.append

    def naming(manager: Any, buffer_id: bytes, transform_id: str) -> Any:
        buffer = get_buffer(manager, buffer_id, transform_id)
        name = buffer_id.decode().replace("-", " ")
        kinds[id(buffer)] = next(kind for kind, pattern in KINDS.items() if re.search(pattern, name))
        return buffer

    def counting(buffer: Any, encoded: bytes) -> None:
        before = sum(map(len, buffer._table.values()))
        append(buffer, encoded)
        traffic.elements[kinds[id(buffer)]] += sum(map(len, buffer._table.values())) - before
        traffic.bytes[kinds[id(buffer)]] += len(encoded)

    started = time.process_time()
    with (
        mock.patch.object(execution.BundleContextManager, "get_buffer", naming),
        mock.patch.object(execution.GroupingBuffer, "append", counting),
        mock.patch.object(
            runners, "is_in_process", lambda _: False
        ),  # So that it compresses, as on a cluster.
        beam.Pipeline(bp.LOCAL_RUNNER) as pipeline,
    ):
        pipeline | beam.io.ReadFromParquetBatched(str(pairs)) | selection
    traffic.cpu_seconds = time.process_time() - started
    return traffic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path)
    parser.add_argument("--shards", type=int, nargs="+", default=[8, 64, 512, 4096])
    parser.add_argument("--rounds", type=int)
    args = parser.parse_args()
    print("| shards | " + " | ".join(KINDS) + " | all | elements / (S log₂ S) |")
    print("|---:" * (len(KINDS) + 3) + "|")
    rates = []
    with tempfile.TemporaryDirectory() as folder:
        write_pairs(args.text, pairs := Path(folder) / "pairs.parquet")
        for shards in args.shards:
            found = traffic_of(pairs, bp.SelectPartitions(1, 1e-5, rounds=args.rounds, num_shards=shards))
            counts = [(found.elements[kind], found.bytes[kind]) for kind in KINDS]
            counts.append((found.elements.total(), found.bytes.total()))
            rates.append(found.elements.total() / (shards * math.log2(shards)))
            cells = (f"{elements:,}; {size / 1e6:,.1f} MB" for elements, size in counts)
            print(f"| {shards:,} | " + " | ".join(cells) + f" | {rates[-1]:.0f} |", flush=True)
    is_met = all(later <= earlier for earlier, later in itertools.pairwise(rates))
    print(f"\n{'met' if is_met else 'MISSED'}: elements grow no faster than S log S")
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
