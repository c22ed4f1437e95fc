"""What all the workers of one run agree on: the secret, the shards, and the branch of the plan."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from beam_partition.engine.routing import Routes
from beam_partition.errors import InputError
from beam_partition.kernels import sequential
from beam_partition.kernels.pairs import Pairs, size_in_rows
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.shapes import Shapes
from beam_partition.strategies.auto.survey import Choice
from beam_partition.strategies.plan import Procedure

MAX_ROWS = 1 << 40  # The bounds on rounding assume it (docs/proofs/rounds.md, "MAD").
MAX_USERS = 1 << 32  # A key's total weight must fit in 63 bits.

# Round figures. Larger shards send fewer messages, and smaller ones need less memory and occupy more workers.
_SMALL_SHARD_ROWS = 1 << 20
_FULL_SHARD_ROWS = 1 << 21
_MAX_SMALL_SHARDS = 32
# With no relays, every user shard sends a message to every key shard. Shards are made larger, if need be, to
# leave this many rows for each message. Handling a message costs about as much as relaying so many keys.
_ROWS_PER_MESSAGE = 512

# The memory that a run in one process takes at its peak, from `python -m benchmarks.hard_inputs`, rounded up.
BYTES_PER_ROW = 16
_BYTES_PER_USER = 30
_BYTES_PER_KEY = 90
_BYTES_PER_NAME_BYTE = 3

TOO_LARGE_FOR_ONE_WORKER = (
    "the job was planned for one worker, but its input is too large for that: leave out expected_rows, or "
    "give the command --num-shards 32"
)

_NOT_CHOSEN = -1


def shards_for(rows: int) -> int:
    """Small shards until there are enough to keep workers busy, then full ones, which send fewer messages."""
    if_small, if_full = -(-rows // _SMALL_SHARD_ROWS), -(-rows // _FULL_SHARD_ROWS)  # Rounded up.
    return max(1, min(if_small, _MAX_SMALL_SHARDS), if_full)


@dataclass(frozen=True)
class Size:
    """The size of some batches, in rows. Long names count as extra rows: see `size_in_rows`."""

    rows: int = 0
    keys: int = 0  # Each batch's distinct keys, added up. Blocks will announce about as many.
    memory: int = 0  # The bytes that one process would need to run a plan on them.

    @classmethod
    def of(cls, batch: Pairs) -> Size:
        users, keys = batch.users.names, batch.keys.names
        memory = len(batch) * BYTES_PER_ROW + len(users) * _BYTES_PER_USER + len(keys) * _BYTES_PER_KEY
        memory += (users.nbytes + keys.nbytes) * _BYTES_PER_NAME_BYTE
        return cls(batch.size_in_rows, size_in_rows(len(keys), keys), memory)

    def __add__(self, other: Size) -> Size:
        return Size(self.rows + other.rows, self.keys + other.keys, self.memory + other.memory)


@dataclass(frozen=True)
class Sharding:
    """How to lay out a run. It is fixed before any data is read, and `layout` applies it to a size.

    Attributes:
        num_shards: The caller's, or None to follow the size.
        levels: The levels of the routes between shards. With 0, one worker must run the whole plan.
        sequential_strategy: The strategy's name, if it needs all users in one block.
        one_worker_bytes: One worker also runs the whole plan if it needs no more memory than this.
        one_worker_rows: With 0 levels, more rows than this stop the run before they reach that worker.
    """

    num_shards: int | None = None
    levels: int = 1
    sequential_strategy: str | None = None
    one_worker_bytes: int = -1
    one_worker_rows: int = MAX_ROWS

    @classmethod
    def of(cls, plan: Procedure, num_shards: int | None, levels: int) -> Sharding:
        return cls(num_shards, levels, plan.strategy if plan.is_sequential else None)

    def check(self, size: Size) -> None:
        """Raises InputError if the input is over a limit."""
        if size.rows > MAX_ROWS:
            raise InputError(f"the input is over the limit of {MAX_ROWS:,} rows")
        if self.sequential_strategy and size.rows > sequential.MAX_ROWS:
            raise InputError(
                f"{self.sequential_strategy} runs on one worker and takes at most {sequential.MAX_ROWS:,} "
                "rows: use the strategy auto, which runs in parallel"
            )
        if not self.levels and size.rows > self.one_worker_rows:
            raise InputError(TOO_LARGE_FOR_ONE_WORKER)

    def layout(self, size: Size, secret: Secret) -> Layout:
        self.check(size)
        if not self.levels or size.memory <= self.one_worker_bytes:
            return Layout(secret, levels=0)
        most = max(1, math.isqrt(size.rows // _ROWS_PER_MESSAGE)) if self.levels == 1 else size.rows
        users, keys = (self.num_shards or min(shards_for(rows), most) for rows in (size.rows, size.keys))
        return Layout(secret, 1 if self.sequential_strategy else users, keys, self.levels)


@dataclass(frozen=True)
class Layout:
    """The secret and the shards of one run, and the choices that the run has made so far."""

    secret: Secret
    user_shards: int = 1
    key_shards: int = 1
    levels: int = 1  # Of the routes between shards. With 1 there are no relays, and with 0 no shards.
    branch: int = _NOT_CHOSEN  # An index into the plan's branches, set after the survey.
    count_cap: int = _NOT_CHOSEN  # Set by the follow-up.
    known_types: Shapes = frozenset()  # The types of any known keys, which released keys must match.
    survey_bias: float = 0.0  # The `bias` of the survey's Choice, set with `branch`.

    @property
    def choice(self) -> Choice:
        return Choice(self.branch, self.survey_bias)

    def after(self, choice: Choice) -> Layout:
        """The layout with the survey's result."""
        return replace(self, branch=choice.branch, survey_bias=choice.bias)

    @property
    def chosen_branch(self) -> int:
        """The branch, for a step that must come after the survey."""
        if self.branch < 0:
            raise RuntimeError("the runner lost a message, so a shard does not know the branch of the plan")
        return self.branch

    @property
    def key_routes(self) -> Routes:
        """The routes between user shards and key shards, for key names, sums and feedback."""
        return Routes(self.user_shards, self.key_shards, self.levels)

    def __reduce__(self) -> tuple[Any, ...]:
        # Every message carries a layout, and plain values pickle several times faster than dataclasses.
        shards = self.user_shards, self.key_shards, self.levels
        return _unpickle_layout, (
            self.secret.material,
            *shards,
            self.branch,
            self.count_cap,
            self.known_types,
            self.survey_bias,
        )


def _unpickle_layout(material: bytes, *fields: Any) -> Layout:
    return Layout(Secret(material), *fields)


def agreed(layouts: Iterable[Layout]) -> Layout:
    """The latest of the layouts that some messages carry, after a check that all are from one run.

    State that has waited may lack the later choices. Any other difference means that the secret was drawn
    twice, which would spend the budget twice, so it stops the job (docs/proofs/execution.md, "Randomness").
    """
    found = set(layouts)
    latest = max(found, key=lambda layout: (layout.branch, layout.count_cap))
    before_follow_up = replace(latest, count_cap=_NOT_CHOSEN)
    before_survey = before_follow_up.after(Choice(_NOT_CHOSEN))
    if not found <= {latest, before_follow_up, before_survey}:
        raise RuntimeError("the runner drew the secret twice; going on would spend the budget twice")
    return latest
