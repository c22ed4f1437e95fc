"""A block holds a uniform sample of each user's pairs, however the rows were divided."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from beam_partition.engine import blocks as block_module
from beam_partition.engine.blocks import gather
from beam_partition.inputs.names.encoding import decoded
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.block import first_in_each_run
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import Pairs, Retention
from beam_partition.kernels.randomness import Secret
from tests.builders import PAIRS, block_of, named_block, split_by_user

SECRET = Secret.draw(0)
ROWS = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 9)), min_size=1, max_size=60)


def contents(named):
    pairs = named.pairs()
    return list(zip(decoded(pairs.users), decoded(pairs.keys), named.block.repeats.tolist(), strict=True))


@given(ROWS)
def test_a_block_holds_each_pair_once_with_its_repeats(rows):
    assert {(user, key): n for user, key, n in contents(named_block(rows))} == Counter(rows)


@given(ROWS, st.integers(1, 4), st.integers(1, 7), st.integers(1, 4), st.randoms())
def test_batches_shards_and_order_change_nothing(rows, cap, batch_rows, shards, random):
    retention = Retention(cap, repeats=True)
    whole = named_block(rows, retention)
    random.shuffle(rows)
    pieces = {}
    for start in range(0, len(rows), batch_rows):
        for batch in batches_of(rows[start : start + batch_rows], PAIRS):
            for shard, piece in split_by_user(batch, shards, retention, SECRET):
                pieces.setdefault(shard, []).append(piece)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_module, "_GATHER_ROWS", 3)
        blocks = [gather(pieces[shard], retention, SECRET) for shard in sorted(pieces)]
    assert [row for block in blocks for row in contents(block)] == contents(whole)
    assert whole.block.sizes.max() <= cap
    assert len(whole.key_names) == len({key for _, key, _ in contents(whole)})


@given(ROWS, ROWS)
def test_no_sample_depends_on_other_users(rows, added):
    before = contents(named_block(rows, Retention(2, True)))
    after = contents(named_block(rows + [("new", key) for _, key in added], Retention(2, True)))
    assert [row for row in after if row[0] != "new"] == before


def test_samples_are_uniform_and_fresh_for_each_user_and_round():
    block = block_of(dict.fromkeys(range(20_000), list(range(5))), 5)
    first, second = (block.sample(2, SECRET.derive(n)).keys.reshape(-1, 2) @ [5, 1] for n in range(2))
    both = Counter(zip(first, second, strict=True))
    assert len(both) == 100
    assert stats.chisquare(list(both.values())).pvalue > 1e-4


def test_ties_in_the_leading_bits_do_not_break_the_cap():
    priorities = np.array([[5, 3], [5, 1], [5, 2], [9, 0], [1, 0]], np.uint64)
    assert first_in_each_run(priorities, np.array([3, 2]), 1).tolist() == [False, True, False, False, True]


def test_a_heavy_user_is_thinned_before_the_shuffle():
    (batch,) = batches_of(pa.table({"user": np.zeros(100_000, int), "key": np.arange(100_000)}), PAIRS)
    assert [len(piece) for _, piece in split_by_user(batch, 4, Retention(10), SECRET)] == [10]


def test_a_listed_user_with_no_row_makes_no_piece():
    (batch,) = batches_of(pa.table({"user": range(100), "key": range(100)}), PAIRS)
    one_row = Pairs(Column(batch.users.names, batch.users.index[:1]), batch.keys.take(slice(1)), None)
    assert [len(piece) for _, piece in block_module.split_by_user([one_row], 8, SECRET)] == [1]


def test_long_keys_make_smaller_batches():
    table = pa.table({"user": range(2_000), "key": [f"{n:060000}" for n in range(2_000)]})
    assert max(batch.keys.names.nbytes for batch in batches_of(table, PAIRS)) < 2**25
