"""The driver with no runner: what it holds, and when it gives up."""

import os
import subprocess
import sys
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_partition as bp
from beam_partition.engine import blocks, memory, threads
from beam_partition.engine.layout import Sharding
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret
from tests.builders import PAIRS
from tests.ways_in import run_command


def test_endless_input_gets_a_message_that_names_the_runners(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 50e6)
    tables = (
        pa.table({"user": np.arange(n, n + 99_999), "key": np.arange(99_999) % 999}) for n in range(100)
    )
    with pytest.raises(bp.InputError, match="will not fit.*FlinkRunner or DataflowRunner"):
        bp.select_partitions(tables, 1, 1e-5, rounds=1)


def test_a_file_that_will_not_fit_is_known_from_its_first_rows(tmp_path, monkeypatch):
    rows, seen, count = np.arange(3_000_000), [], memory.InputBuffer.count_read
    pq.write_table(
        pa.table({"u": rows // 999, "k": rows % 999}), tmp_path / "in.parquet", row_group_size=100_000
    )
    monkeypatch.setattr(memory, "available_bytes", lambda: 30e6)
    monkeypatch.setattr(memory, "_FORECAST_MIN_ROWS", 1)
    monkeypatch.setattr(threads, "cores", lambda: 1)
    monkeypatch.setattr(
        memory.InputBuffer, "count_read", lambda held, rows: seen.append(rows) or count(held, rows)
    )
    code, message = run_command(tmp_path / "in.parquet", tmp_path / "out.txt")
    assert (code, "will not fit" in message) == (1, True)
    assert sum(seen) < len(rows) / 2
    assert os.listdir(tmp_path) == ["in.parquet"]


@pytest.mark.skipif(sys.platform != "linux", reason="limits are read from /proc")
def test_the_processs_own_limit_counts():
    code = (
        "import resource; from beam_partition.engine.memory import available_bytes as room; before = room()"
    )
    code += "; resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)); assert 0 < room() < 2**30 < before"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_heavy_user_takes_no_more_room_as_rows_go_on(monkeypatch):
    monkeypatch.setattr(memory, "_THINNED_ROWS", 50)
    held = memory.InputBuffer(Retention(10), Sharding(), Secret.draw(0))
    for start in range(0, 100_000, 1_000):
        (batch,) = batches_of(pa.table({"user": [0] * 1_000, "key": range(start, start + 1_000)}), PAIRS)
        held.add(batch)
    assert sum(map(len, held.take())) <= 50


def test_blocks_are_built_at_the_same_time(tmp_path, monkeypatch):
    both, gather = threading.Barrier(2, timeout=60), blocks.gather
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(blocks, "gather", lambda *arguments: (both.wait(), gather(*arguments))[1])
    pq.write_table(pa.table({"u": range(99), "k": ["a"] * 99}), tmp_path / "in.parquet")
    assert run_command(tmp_path / "in.parquet", tmp_path / "out.txt", "--num-shards=2")[0] == 0
