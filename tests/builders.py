"""Small datasets for tests."""

import numpy as np
import pyarrow as pa

import beam_partition as bp
from beam_partition.engine import blocks
from beam_partition.engine.blocks import gather
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.block import Block
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret

PAIRS = RowFormat.of(None, None, drop_missing_users=False)


def ids(numbers, kind):
    return np.array([[number + 1, kind] for number in numbers], np.uint64).reshape(-1, 2)


def block_of(users, key_count):
    """A block from {user number: keys, the most repeated first}. Ids follow the numbers."""
    keys = [key for held in users.values() for key in held]
    repeats = [len(held) - place for held in users.values() for place in range(len(held))]
    # The low word differs between users, or user ^ key would repeat.
    user_ids = np.array([[0, user + 1] for user in users], np.uint64).reshape(-1, 2)
    sizes = np.array([len(held) for held in users.values()], np.int32)
    return Block(
        sizes,
        np.array(keys, np.int32),
        key_count,
        user_ids,
        ids(range(key_count), 0),
        np.array(repeats, np.int64),
    )


def named_block(rows, retention=None, seed=0):
    return gather(batches_of(rows, PAIRS), retention or Retention(100_000, True), Secret.draw(seed))


def split_by_user(batch, shards, retention, secret):
    return blocks.split_by_user([blocks.thinned(batch, retention, secret)], shards, secret)


def zipf_rows(users=400, most=12, keys=150, seed=0):
    rng = np.random.default_rng(seed)
    popularity = 1 / np.arange(1, keys + 1)
    sizes = rng.integers(1, most + 1, users)
    drawn = rng.choice(keys, sizes.sum(), p=popularity / popularity.sum())
    return [
        (user, f"k{key}")
        for user, key in zip(np.repeat(np.arange(users), sizes).tolist(), drawn, strict=True)
    ]


def places(users=3000, rows=9000):
    """A table with the columns u, a, b and c, in which many keys have a parent that is hardly more common."""
    rng = np.random.default_rng(0)
    a = rng.integers(60, size=rows)
    b, c = (np.minimum(rng.zipf(skew, rows), 50) for skew in (2.5, 4))
    return pa.table({"u": rng.integers(users, size=rows), "a": a, "b": b, "c": c})


def parents_of(key):
    """The parents of a key of a roll-up."""
    depth = len(key) - key.count(bp.ALL)
    return [(*key[:kept], *[bp.ALL] * (len(key) - kept)) for kept in range(1, depth)]
