"""The source and the sink of a stream on a cluster. It imports nothing from tests/, which workers lack."""

import time

import apache_beam as beam
import numpy as np
import pyarrow as pa

MARK = "mark"


def table_of(second):
    """The same rows whenever they are made."""
    rng = np.random.default_rng(second)
    return pa.table({"user": rng.integers(5000, size=2000), "key": rng.zipf(1.3, 2000).astype(str)})


def rows_at(now, start):
    """A second's table, and other users whose key is sure to come out, and says when it was made."""
    second, users = round(now - start), np.arange(1000)
    mark = f"{MARK} {second} {time.time() - start}"
    return [table_of(second), pa.table({"user": users + 10_000 * (second + 1), "key": [mark] * len(users)})]


def with_time(key, start, at=beam.DoFn.TimestampParam):
    return f"{key}\t{at.micros // 10**6 - start}"
