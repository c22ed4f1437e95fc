"""Pairs with many keys near the threshold, so that a lost row or a second draw changes the release."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import beam_partition as bp
from beam_partition.cli.main import main
from tests.ways_in import without_run

EPSILON, DELTA, SEED = 1.0, 1e-5, 7
FLAGS = ["--user=user", "--key=key", f"--epsilon={EPSILON}", f"--delta={DELTA}"]
KNOWN = ["key 0", "nobody's"]


def pairs(users=10_000):
    random = np.random.default_rng(0)
    user = np.repeat(np.arange(users), random.integers(1, 20, users))
    key = (3000 * random.random(len(user)) ** 3).astype(int)
    return pa.table({"user": user, "key": [f"key {number}" for number in key]})


def expected_keys(table, **options):
    """The sorted keys of a seeded run in memory, which a runner must match."""
    keys = bp.select_partitions(table, EPSILON, DELTA, user="user", key="key", insecure_seed=SEED, **options)
    assert 50 < len(keys) < len(table["key"].unique()) / 2
    return sorted(keys)


def keys_from_command(folder, strategy, beam_flags, *own_flags):
    """What the command releases from the pairs, which it reads from four files."""
    table, output = pairs(), folder / "keys.txt"
    for part in range(4):
        pq.write_table(table.take(list(range(part, len(table), 4))), folder / f"{part}.parquet")
    flags = [*FLAGS, f"--strategy={strategy}", f"--insecure-seed={SEED}", f"--output={output}", *own_flags]
    assert main(["select", f"{folder}/*.parquet", *flags, "--", *beam_flags]) == 0
    return sorted(output.read_text().splitlines())


def counts_from_command(folder, beam_flags, *own_flags):
    """The output and the report of a count with known keys and coverage, less the time of the run."""
    pq.write_table(pairs(), source := folder / "pairs.parquet")
    known, output, report = (folder / name for name in ("known.txt", "counts.csv", "report.json"))
    known.write_text("\n".join(KNOWN))
    flags = [*FLAGS, "--strategy=auto", "--rounds=4", "--estimate-coverage", f"--insecure-seed={SEED}"]
    flags += [f"--known-keys={known}", f"--output={output}", f"--report={report}", "--overwrite", *own_flags]
    assert main(["count", str(source), *flags, "--", *beam_flags]) == 0
    assert "nobody's," in output.read_text() and "coverage_low" in report.read_text()
    return output.read_text(), without_run(report.read_text())
