"""Keys that are out by each period, from a series of batch jobs and from a stream.

python -m benchmarks.over_time TABLE... [--periods 12 365] [--ways series stream] [--plot FILE]

A TABLE is FILE.parquet:USER:KEY, as for benchmarks.real_tables, at (1, 1e-5). If the file has a column
`time`, its span is cut into equal periods. Otherwise each user arrives in a random period. The TABLE
`dp-sqlp` is the generated benchmark of Zhang et al. (arXiv 2303.18086), at its budget for selection.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import beam_partition as bp
from benchmarks.real_tables import rows_of

DP_SQLP = "dp-sqlp"


class Dated(NamedTuple):
    """Rows in the order of their times, which run from 0 up to 1, and the budget to spend on them."""

    rows: pa.Table
    times: np.ndarray
    budget: tuple[float, float] = (1, 1e-5)

    def ends(self, periods: int) -> list[int]:
        """How many rows there are by the end of each period."""
        return np.searchsorted(self.times, np.arange(1, periods + 1) / periods).tolist()


def dated(table: str) -> Dated:
    rng = np.random.default_rng(0)
    if table == DP_SQLP:
        return dp_sqlp(rng)
    rows, path = rows_of(table), table.rsplit(":", 2)[0]
    if "time" in pq.read_schema(path).names:
        times = pq.read_table(path, columns=["time"])["time"].cast(pa.int64()).to_numpy()
        times = (times - times.min()) / (np.ptp(times) + 1)
    else:
        rows = rows.group_by(["user", "key"], use_threads=False).aggregate([])
        users, user_of_row = np.unique(rows["user"], return_inverse=True)
        times = rng.random(len(users))[user_of_row]
    order = np.argsort(times, kind="stable")
    return Dated(rows.take(order), times[order])


def dp_sqlp(rng: np.random.Generator) -> Dated:
    """Ten million users with up to 32 rows each, a million keys, and each row at a random time."""

    def zipf(count: int, most: int, shift: int, exponent: float) -> np.ndarray:
        chances = (np.arange(1, most + 1) + shift) ** -exponent
        return 1 + rng.choice(most, count, p=chances / chances.sum())

    users = np.repeat(np.arange(10**7), np.minimum(zipf(10**7, 10**5, 26, 6.738), 32))
    rows = pa.table({"user": rng.permutation(users), "key": zipf(len(users), 10**6, 1000, 1.4)})
    return Dated(rows, np.sort(rng.random(len(users))), (3, 6.67e-10))


def series(data: Dated, periods: int) -> list[int]:
    total, keys, counts = bp.PeriodicBudget(*data.budget, periods), [], []
    for period, end in enumerate(data.ends(periods), 1):
        keys = bp.select_partitions(data.rows[:end], budget=total.period(period), known_keys=keys)
        counts.append(len(keys))
    return counts


def stream(data: Dated, periods: int) -> list[int]:
    """SelectOverTime on the FnApiRunner, with a table for each period."""
    with tempfile.TemporaryDirectory() as folder:
        for period, (start, end) in enumerate(itertools.pairwise([0, *data.ends(periods)])):
            pq.write_table(data.rows[start:end], f"{folder}/{period}")
        with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
            (
                pipeline
                | beam.Create(range(periods))
                | beam.Map(lambda n: beam.window.TimestampedValue(pq.read_table(f"{folder}/{n}"), n))
                | bp.SelectOverTime(*data.budget, periods=periods, start=0, every=1)
                | beam.Map(lambda _, time=beam.DoFn.TimestampParam: str(int(time)))
                | bp.WriteTextFile(f"{folder}/out")
            )
        out = np.array(Path(folder, "out").read_text().split(), int)
    return np.cumsum(np.bincount(out, minlength=periods)).tolist()


def divided(data: Dated, periods: int) -> list[int]:
    """What `per_window` gives: each period's own rows, at an equal part of epsilon and delta."""
    epsilon, delta = (each / periods for each in data.budget)
    keys, counts = set(), []
    for start, end in itertools.pairwise([0, *data.ends(periods)]):
        keys.update(bp.select_partitions(data.rows[start:end], epsilon, delta))
        counts.append(len(keys))
    return counts


def once(data: Dated, periods: int) -> list[int]:
    """One run of `auto` on all rows, after the last period."""
    return [0] * (periods - 1) + [len(bp.select_partitions(data.rows, *data.budget))]


WAYS = {"series": series, "stream": stream, "divided": divided, "once": once}
_LABELS = {
    "series": "a series of jobs (PeriodicBudget)",
    "stream": "a stream (SelectOverTime)",
    "divided": "ε and δ divided among the periods",
    "once": "one run at the end",
}


def plot(path: Path, title: str, found: dict[str, list[int]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for way, counts in found.items():
        first = len(counts) - 1 if way == "once" else 0
        style = "*" if way == "once" else "o-"
        axes.plot(
            range(first + 1, len(counts) + 1),
            counts[first:],
            style,
            markersize=11 if first else 4,
            label=_LABELS[way],
        )
    axes.set(title=title, xlabel="period", ylabel="keys out so far", ylim=0)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="+")
    parser.add_argument("--periods", type=int, nargs="+", default=[12, 365])
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=["series", "stream"])
    parser.add_argument("--plot", type=Path, help="a chart of the last row")
    args = parser.parse_args()
    print("Keys out after half of the periods / after all.\n\n| data | periods |", " | ".join(args.ways), "|")
    print("|---|" + "---:|" * (len(args.ways) + 1))
    for table in args.tables:
        data, name = dated(table), Path(table).name.partition(".")[0]
        for periods in args.periods:
            found = {way: WAYS[way](data, periods) for way in args.ways}
            cells = (f"{counts[periods // 2 - 1]:,} / {counts[-1]:,}" for counts in found.values())
            print(f"| {name} | {periods:,} |", " | ".join(cells), "|", flush=True)
    if args.plot:
        plot(
            args.plot,
            f"Keys out under one budget of ε = {data.budget[0]:g}, δ = {data.budget[1]:g} ({name})",
            found,
        )


if __name__ == "__main__":
    main()
