"""A row's way through the shuffles depends on the row alone, however a source orders and batches it."""

import os
from collections import Counter

import pytest
from hypothesis import given as for_all
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.engine.layout import Layout
from beam_partition.graph import parts, row_join, sharding, sizing
from beam_partition.graph.shuffles import SENT
from beam_partition.graph.weighted_totals import _Select
from beam_partition.inputs.names.encoding import Encoder, decoded
from beam_partition.inputs.row_format import Field
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret
from tests.builders import PAIRS
from tests.transforms.test_select import OPTIONS, ROWS, select

# Each pair once, so that thinning has no repeats to merge.
DISTINCT_ROWS = st.lists(
    st.tuples(st.integers(0, 40), st.integers(0, 9)), min_size=1, max_size=80, unique=True
)
SPLIT = sharding._SplitByUser(Retention(100), has_relays=True)


def rows_in(piece):
    return list(zip(decoded(piece.users), decoded(piece.keys), strict=True))


def read(rows, random):
    """The rows in a new order, and in batches of a new size."""
    rows, size = random.sample(rows, len(rows)), random.randint(1, len(rows))
    return [batch for i in range(0, len(rows), size) for batch in batches_of(rows[i : i + size], PAIRS)]


@for_all(DISTINCT_ROWS, st.sampled_from([3, 70, 5_000, 2**22]), st.randoms())
def test_nodes_that_hear_from_different_readings_of_a_source_get_each_row_once(rows, shards, random):
    """As on Spark, when a lost partition is read again, and only unfinished nodes fetch its new output."""
    layout = Layout(Secret.draw(0), shards)
    attempts = [
        [mail for batch in read(rows, random) for mail in SPLIT.send(iter([batch]), layout, None)]
        for _ in range(2)
    ]
    heard = [mail for number, sent in enumerate(attempts) for mail in sent if mail.node % 2 == number]
    arrived = [mail for mail in heard if mail.tag == SENT]
    for mail in heard:
        if mail.tag != SENT:
            arrived += sharding._RelayRows(SENT).run((mail.node, parts.cut(layout, mail.item, False)))
    assert Counter(row for mail in arrived for row in rows_in(mail.item)) == Counter(rows)
    homes = {(user, mail.node) for mail in arrived for user, _ in rows_in(mail.item)}
    assert len(homes) == len({user for user, _ in rows})


@for_all(DISTINCT_ROWS, st.randoms())
def test_rows_and_weights_that_go_to_meet_their_layout_always_pick_the_same_group(rows, random):
    def groups_of_rows():
        pieces = (each for batch in read(rows, random) for each in SPLIT.spread(batch, 64))
        return {row: group for group, piece in pieces for row in rows_in(piece)}

    def groups_of_weights(totals):
        return {name: group for group, some in _Select(1).spread(totals, 64) for name, _ in some}

    assert groups_of_rows() == groups_of_rows()
    totals = [(repr(row).encode(), 1) for row in rows]
    assert groups_of_weights(totals[::-2]).items() <= groups_of_weights(totals).items()


@pytest.mark.skipif("BEAM_PARTITION_TEST_OPTIONS" in os.environ, reason="patches this process")
@pytest.mark.parametrize("fan", [3, 7])
def test_rows_that_pass_relays_give_the_same_keys(fan, monkeypatch):
    for module in (sharding, sizing):
        monkeypatch.setattr(module, "ROW_FAN", fan)
    assert sorted(select(ROWS, rounds=2, num_shards=8)) == bp.select_partitions(ROWS, rounds=2, **OPTIONS)


def test_a_repeated_bundle_gives_its_chunks_of_rows_the_same_ids():
    def ids():
        join = row_join.Join("KeepSelected", Field.of("key", "key"), None, takes_pairs=False)
        step = row_join._RequestKeys(join, Encoder("key", None), False)
        step.start_bundle()
        outputs = [each for row in (b"x", b"x", b"y") for each in step.process([(["a"], row, 0)])]
        return [each.value[0] for each in outputs if getattr(each, "tag", None) == row_join._CHUNKS]

    assert ids() == ids() and len(set(ids())) == 3
