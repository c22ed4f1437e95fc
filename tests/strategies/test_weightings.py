"""Each weighting against its plain version, and its bounds on neighbouring datasets."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from beam_partition.engine.one_block import histograms_of
from beam_partition.kernels.mad import Mad
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import TOP_LEVEL, UNIT, l1_weights, normalising_factors
from beam_partition.strategies.weightings import Counting, Greedy, Policy, Rerouted, Steered, Uniform
from tests import reference
from tests.builders import block_of

KEYS = 70
SECRET = Secret.draw(0)
# Few popular keys, so that targets are reached and users affect each other.
HELD = st.lists(
    st.integers(0, 5) | st.integers(0, KEYS - 1), min_size=1, max_size=8, unique=True
) | st.builds(lambda size: list(range(size)), st.sampled_from([4, 49, 50, 51, KEYS]))
USERS = st.lists(HELD, min_size=1, max_size=25)
LEVELS = st.lists(
    st.sampled_from([0, 1, 2048, 3000, 4095, TOP_LEVEL, TOP_LEVEL]), min_size=KEYS, max_size=KEYS
)
TOP = [TOP_LEVEL] * KEYS


def weigh(weighting, users, levels=TOP):
    levels = np.array(levels, np.uint16)
    block = weighting.narrow(block_of(users, KEYS), levels, SECRET)
    sums = weighting.weigh(block, levels, SECRET)
    if not isinstance(weighting, Rerouted):
        return sums / UNIT
    return weighting.mad.total(sums, weighting.reweigh(block, levels, weighting.mad.excess(sums)))


def dense(weights):
    return np.array([weights[key] for key in range(KEYS)])


@given(USERS, LEVELS, st.sampled_from([1.0, 1.5, 3.0]))
def test_weights_equal_the_plain_versions(users, levels, target):
    numbered = dict(enumerate(users))
    live = [kept for keys in users if (kept := [key for key in keys if levels[key]])]
    bias = [level / TOP_LEVEL for level in levels]
    for weighting, given_levels, plain, tolerance in [
        (Uniform(KEYS), levels, reference.uniform(live), 1e-7),
        (Steered(KEYS), levels, reference.steered(users, levels), 1e-4),
        (Policy(KEYS, target), TOP, reference.policy(users, target), 1e-4),
        (Greedy(1, int(target)), TOP, reference.greedy(users, int(target)), 0),
    ]:
        assert weigh(weighting, numbered, given_levels) == pytest.approx(dense(plain), abs=tolerance)
    for mad, given_levels, plain in [
        (Mad(target), TOP, reference.mad(users, target, [1] * KEYS, 1, 1)),
        (Mad(target, 0.5, 2), levels, reference.mad(live, target, bias, 0.5, 2)),
    ]:
        found = weigh(Rerouted(KEYS, mad), numbered, given_levels)
        assert found == pytest.approx(dense(plain) * (1 - 2**-10), abs=1e-6)


def neighbours(users, position):
    """Without and with one user, who may come anywhere in the order."""
    numbered = dict(enumerate(users))
    return {user: keys for user, keys in numbered.items() if user != position % len(users)}, numbered


WEIGHTINGS = {
    "uniform": lambda cap, target: Uniform(cap),
    "steered": lambda cap, target: Steered(cap),
    "mad": lambda cap, target: Rerouted(cap, Mad(target)),
    "biased mad": lambda cap, target: Rerouted(cap, Mad(target, 0.5, 2)),
    "policy": Policy,
}


@pytest.mark.parametrize(("name", "proved"), [("uniform", 1), ("mad", 1), ("biased mad", 2), ("policy", 1)])
def test_the_promise_on_novel_keys_is_that_of_the_proof(name, proved):
    assert WEIGHTINGS[name](KEYS, 1.0).novel_weight == proved


@pytest.mark.parametrize("name", WEIGHTINGS)
@settings(max_examples=150)
@given(USERS, st.integers(0, 99), LEVELS, st.sampled_from([1, 3, 50, KEYS]), st.sampled_from([1.0, 1.5, 3.0]))
@example([[0], [0, 1, 2], [0, 3, 4], [0, 5, 6], [0, 7, 8]], 0, TOP, 3, 1.0)  # MAD reroutes to nine keys.
def test_l2_and_novel_key_bounds(name, users, position, levels, cap, target):
    weighting = WEIGHTINGS[name](cap, target)
    before, after = (weigh(weighting, data, levels) for data in neighbours(users, position))
    assert np.linalg.norm(after - before) <= 1 + 1e-12
    assert not np.any((before > 0) & (after == 0))
    novel = after[(before == 0) & (after > 0)]
    assert len(novel) <= weighting.cap <= cap
    if weighting.changes_few_weights:
        assert np.count_nonzero(after - before) <= weighting.cap
    if len(novel):
        assert novel.max() <= min(1, weighting.novel_weight / np.sqrt(len(novel))) + 1e-12


@given(USERS, st.integers(0, 99), st.integers(1, 3), st.sampled_from([1, 3, KEYS]))
def test_counts_and_greedy_change_few_weights_by_one(users, position, target, cap):
    for weighting in (Counting(cap), Greedy(1, target)):
        before, after = (weigh(weighting, data) for data in neighbours(users, position))
        assert set(after - before) <= {0, 1}
        assert (after - before).sum() <= weighting.cap


@given(USERS, st.integers(0, 99))
def test_one_user_moves_each_histogram_of_the_survey_by_at_most_one(users, position):
    blocks = [block_of(data, KEYS) for data in neighbours(users, position)]
    before, after = map(histograms_of, blocks)
    assert np.abs(after.users - before.users).sum() == 1
    assert np.abs(after.popularity - before.popularity).sum() <= UNIT
    assert after.popularity.sum() == l1_weights(blocks[1]).sum()


@given(st.integers(1, 100_000 * TOP_LEVEL**2))
def test_scaling_never_rounds_past_norm_one(squared_norm):
    scale = int(normalising_factors(np.array([squared_norm]))[0])
    assert scale**2 * squared_norm <= UNIT**2 < (scale + 2) ** 2 * squared_norm


def test_steered_users_never_sample_again():
    """Or a user could bring more than `cap` novel keys to one threshold."""
    weighting, levels = Steered(3), np.array(TOP, np.uint16)
    block = weighting.narrow(block_of({0: list(range(KEYS))}, KEYS), levels, SECRET)
    sampled = block.keys.tolist()
    levels[sampled[:2]] = 0
    block = weighting.narrow(block, levels, SECRET.derive("next round"))
    assert np.flatnonzero(weighting.weigh(block, levels, SECRET)).tolist() == sampled[2:]
