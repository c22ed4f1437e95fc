"""Sums by band give exact clipped sums, in little space."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_partition.kernels.bands import Bands, band_of
from beam_partition.kernels.totals import Totals
from beam_partition.kernels.weights import UNIT
from beam_partition.privacy.curves.ladder import STEPS

NEAR_AN_EDGE = st.builds(
    lambda step, offset: min(step + offset, UNIT), st.sampled_from(STEPS), st.integers(-1, 1)
)
PAIRS = st.lists(st.tuples(st.integers(0, 4), st.integers(0, UNIT) | NEAR_AN_EDGE), max_size=40)


def bands_of(pairs, key_count=5):
    keys, weights = np.array(pairs, np.int64).reshape(-1, 2).T
    return Bands.of(keys, key_count, band_of(weights, STEPS), weights)


@given(PAIRS, PAIRS, st.sampled_from([5, 3000]))
def test_clipped_sums_are_exact_after_any_merging(first, second, key_count):
    one, other = bands_of(first, key_count), bands_of(second)
    joined = Bands.joined([one[2:5], other, one[0:2]])
    merged = joined.merged(np.array([2, 3, 4, 0, 1, 2, 3, 4, 0, 1]), key_count)
    for step in STEPS:
        plain = [sum(min(weight, step) for held, weight in first + second if held == key) for key in range(5)]
        assert merged.clipped_sums(step)[:5].tolist() == plain


@given(PAIRS, st.sampled_from(STEPS), st.integers(0, 2), st.sampled_from([3, len(STEPS)]))
def test_totals_clip_at_every_edge_however_light_the_users(pairs, heaviest, floor, rungs):
    pairs = [(key, min(weight, heaviest + key % 2)) for key, weight in pairs]
    clipped = Totals(bands_of(pairs), STEPS[:rungs], floor).clipped()
    for step, sums in zip(STEPS[:rungs], clipped, strict=True):
        plain = [sum(min(weight, step) for held, weight in pairs if held == key) for key in range(5)]
        assert sums.tolist() == [max(total - floor * step, 0) for total in plain]


def test_many_users_do_not_overflow():
    full = Bands(np.ones(2, np.uint8), np.ones(2, np.uint8), np.full(2, 2**31, np.uint32), np.full(2, 2**61))
    assert full.merged(np.zeros(2, int), 1).clipped_sums(STEPS[2]).tolist() == [2**61]


def test_a_key_with_one_user_takes_far_less_than_a_sum_for_each_rung():
    bands = bands_of([(key, STEPS[key % 11]) for key in range(10_000)], 10_000)
    bands.clipped_sums(1)
    assert len(pickle.dumps(bands[0:10_000])) < 12 * 10_000
