"""Holding the input of an in-memory run, and stopping early if it will not fit."""

from __future__ import annotations

import contextlib
import math
import os
import re
import threading
from pathlib import Path

from beam_partition.engine import blocks
from beam_partition.engine.layout import BYTES_PER_ROW, Sharding, Size
from beam_partition.errors import InputError
from beam_partition.kernels.pairs import Pairs, Retention, concatenate, retained
from beam_partition.kernels.randomness import Secret

# The forecast for the whole input assumes that at least this many rows have been read, so that a few early
# batches cannot refuse it. A round figure: a lower one would stop a hopeless run sooner.
_FORECAST_MIN_ROWS = 1 << 23
# Thinned batches are merged when together they have more rows. A round figure, about one batch.
_THINNED_ROWS = 1 << 20


class TooLarge(InputError, MemoryError):
    """The input will not fit in this machine's memory."""

    def __init__(self, *_: object) -> None:  # Unpickling passes the message back in.
        super().__init__(
            "the input will not fit in this machine's memory; run the job on a cluster, with "
            "--runner FlinkRunner or DataflowRunner, or with SelectPartitions in a Beam pipeline"
        )


class InputBuffer:
    """Collects a run's batches from any number of threads, and tracks the memory that they will need.

    Batches are thinned as they come, so a user with many rows takes no more room than their keys.
    """

    def __init__(
        self, retention: Retention, sharding: Sharding, secret: Secret, source_rows: int = 0
    ) -> None:
        """`source_rows` is how many rows there are to read, if that is known."""
        self.size = Size()
        self._retention, self._sharding, self._secret = retention, sharding, secret
        self._batches: list[Pairs] = []
        self._thinned: list[Pairs] = []  # Kept apart, since merging them may drop more rows.
        self._available_bytes = available_bytes()
        self._needed_bytes = self._pairs = self._rows_read = 0
        self._source_rows = source_rows
        self._lock = threading.Lock()

    def count_read(self, rows: int) -> None:
        """Notes that a source has read so many more of the `source_rows`."""
        with self._lock:
            self._rows_read += rows

    def add(self, batch: Pairs) -> None:
        """Keeps a batch. Raises TooLarge as soon as the input, or the forecast for it, does not fit."""
        thinned = blocks.thinned(batch, self._retention, self._secret)
        with self._lock:
            self._sharding.check(self.size + Size.of(batch))
            self.size += Size.of(batch if self._sharding.sequential_strategy else thinned)
            self._account_for(thinned, 1)
            (self._batches if thinned is batch else self._thinned).append(thinned)
            if sum(map(len, self._thinned)) > _THINNED_ROWS:
                self._merge_thinned()
            if max(self._needed_bytes, self._forecast_bytes()) > self._available_bytes:
                raise TooLarge

    def take(self) -> list[Pairs]:
        """Hands the batches over, so that each can be freed when it has been used."""
        batches, self._batches, self._thinned = self._batches + self._thinned, [], []
        return batches

    def _merge_thinned(self) -> None:
        merged = retained(concatenate(self._thinned), self._retention, self._secret)
        for batch in self._thinned:
            self._account_for(batch, -1)
        self._account_for(merged, 1)
        # If merging gains little, these users are not spread over batches, and can wait with the rest.
        if len(merged) < _THINNED_ROWS // 2:
            self._thinned = [merged]
        else:
            self._thinned = []
            self._batches.append(merged)

    def _forecast_bytes(self) -> int:
        """What all the source's rows will need, if they give pairs at the rate of those read so far."""
        return self._pairs * BYTES_PER_ROW * self._source_rows // max(self._rows_read, _FORECAST_MIN_ROWS)

    def _account_for(self, batch: Pairs, sign: int) -> None:
        """Adds a batch to the running totals if `sign` is 1, or takes it off if -1."""
        self._needed_bytes += sign * Size.of(batch).memory
        self._pairs += sign * len(batch)


def available_bytes() -> float:
    """The memory that this process can still take, by the machine, its container and its own limits.

    It is infinite on a system that reports none of these.
    """
    status, limits = _text("/proc/self/status"), _text("/proc/self/limits")
    headrooms = [_number(r"MemAvailable:\s*(\d+)", _text("/proc/meminfo")) * 1024]
    for limit, used in (("address space", "VmSize"), ("data size", "VmData")):
        headrooms.append(
            _number(rf"Max {limit}\s*(\d+)", limits) - _number(rf"{used}:\s*(\d+)", status, 0) * 1024
        )
    own_group = re.search(r"^0::(.*)", _text("/proc/self/cgroup"), re.MULTILINE)
    for name in (
        f"{own_group[1] if own_group else ''}/memory.max",
        "memory.max",
        "memory/memory.limit_in_bytes",
    ):
        limit_bytes = _number(r"(\d+)", _text(f"/sys/fs/cgroup/{name}"))
        headrooms.append(limit_bytes - _number(r"VmRSS:\s*(\d+)", status, 0) * 1024)
    with contextlib.suppress(AttributeError, ValueError, OSError):
        headrooms.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(headrooms)


def _text(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _number(pattern: str, text: str, otherwise: float = math.inf) -> float:
    return int(match[1]) if (match := re.search(pattern, text)) else otherwise
