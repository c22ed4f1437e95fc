"""A stream's shards hold, after each period, exactly the weights of all the rows so far."""

from collections import Counter, defaultdict

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_partition.engine.stream import arrivals
from beam_partition.engine.stream.holdings import Change, Holdings
from beam_partition.engine.stream.key_sums import KeySums
from beam_partition.inputs.names.encoding import decode, encode_key
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.name_columns import no_names
from beam_partition.kernels.pairs import concatenate
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import UNIT
from beam_partition.privacy.curves.ladder import STEPS

SECRET = Secret.draw(0)
ROWS = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 14)), min_size=1, max_size=40)
PERIODS = st.lists(ROWS, min_size=1, max_size=5)


def batch(rows):
    return concatenate(list(batches_of(rows, RowFormat.of(None, None, drop_missing_users=False))))


def sums_by_period(batches, cap, shards=1, known=()):
    """For each period, each key's sums with users clipped at every step. `batches` has a list for each."""
    names = pa.array(list(map(encode_key, known)), pa.large_binary())
    users = [Holdings.start(shard, shards, names) for shard in range(shards)]
    keys = [KeySums.start()] * shards
    for some in batches:
        pieces, changes = defaultdict(list), defaultdict(list)
        for shard, piece in (each for one in some for each in arrivals.by_user_shard(one, shards)):
            pieces[shard].append(piece)
        for shard, own in pieces.items():
            users[shard], sent = users[shard].adding(concatenate(own), cap)
            for receiver, change in enumerate(sent):
                changes[receiver].append(change)
        keys = [each.changed(changes[shard] or [Change(0)], SECRET) for shard, each in enumerate(keys)]
        yield {
            (decode(name), step): total
            for each in keys
            for step in STEPS
            for name, total in zip(
                each.names.to_pylist(), each.weights.clipped_sums(step).tolist(), strict=True
            )
        }


def one_batch_each(periods):
    return [[batch(rows)] if rows else [] for rows in periods]


@settings(max_examples=60)
@given(PERIODS, st.integers(1, 3), st.sets(st.integers(0, 14), max_size=3))
def test_the_sums_are_those_of_all_rows_so_far(periods, shards, known):
    so_far = set()
    for rows, found in zip(periods, sums_by_period(one_batch_each(periods), 99, shards, known), strict=True):
        so_far |= {(user, key) for user, key in rows if key not in known}
        sizes, expected = Counter(user for user, _ in so_far), Counter()
        for user, key in so_far:
            expected.update({(key, step): min(int(UNIT / sizes[user] ** 0.5), step) for step in STEPS})
        assert found == expected


@settings(max_examples=60)
@given(PERIODS, st.integers(1, 4), st.integers(1, 3))
def test_one_user_adds_a_norm_of_1_to_at_most_the_cap_and_changes_nothing_else(periods, cap, shards):
    def sums(keep):
        own = [[row for row in rows if keep(row[0])] for rows in periods]
        return map(Counter, sums_by_period(one_batch_each(own), cap, shards))

    for alone, others, both in zip(
        sums(lambda u: u == 0), sums(lambda u: u), sums(lambda u: True), strict=True
    ):
        weights = [total for (_, step), total in alone.items() if step == UNIT]
        assert len(weights) <= cap and sum(weight**2 for weight in weights) <= UNIT**2
        assert alone + others == both


@settings(max_examples=60)
@given(PERIODS, st.integers(1, 4), st.integers(0, 4))
def test_thinning_the_waiting_rows_changes_nothing(periods, cap, ended):
    """When it happens depends on other users' rows, so it must not show."""
    plain = one_batch_each(periods)
    thin = plain[:ended] + [[] for _ in plain[ended:]]
    waiting = [
        (n, piece) for n in range(ended, len(plain)) for _, piece in arrivals.by_user_shard(*plain[n], 1)
    ]
    for number, piece in arrivals.thinned(waiting, cap) if waiting else ():
        thin[number].append(piece)
    # The rows already have persons for users, and taking a person's person changes nothing.
    assert list(sums_by_period(thin, cap)) == list(sums_by_period(plain, cap))


def test_the_spellings_of_a_person_are_one_user():
    *_, last = sums_by_period(one_batch_each([[(7, "a")], [("007", "a"), (7.0, "b")]]), 99, shards=3)
    assert last["a", UNIT] == last["b", UNIT] == int(UNIT / 2**0.5)


def test_a_user_with_endless_keys_takes_bounded_room():
    held = Holdings.start(0, 1, no_names())
    for period in (1, 2, 3):
        rows = batch([(0, f"{period} {key}") for key in range(1000)])
        assert sum(len(piece) for _, piece in arrivals.thinned([(period, rows)], 10)) == 10
        held, _ = held.adding(rows, cap=10)
    assert len(held.keys) == len(held.key_names) == 10


def test_long_names_travel_in_small_pieces():
    pieces = list(arrivals.in_pieces(batch([(0, f"{key:60000}") for key in range(200)])))
    assert sum(map(len, pieces)) == 200 and max(piece.keys.names.nbytes for piece in pieces) < 2.2e6
