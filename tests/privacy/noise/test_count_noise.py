"""The noise that is really sampled for one-pass counts keeps its budget (docs/proofs/one-pass.md)."""

import dataclasses
import itertools
import math
import pickle

import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution

from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.conversion import renyi_epsilon
from beam_partition.privacy.noise.additive import optimal_additive_noise
from beam_partition.privacy.noise.count_noise import CountNoise, count_noise, quantise

USUAL = DpBudget(1, 1e-5)


def as_words(numbers):
    return np.array([divmod(number, 2**64) for number in numbers], dtype=np.uint64)


def sampled_weights(noise):
    """How many of the 2^128 inputs give each value from -max_error up, found by bisecting `sample` itself."""
    sizes, weights = (
        range(noise.max_error + 1),
        dict.fromkeys(range(-noise.max_error, noise.max_error + 1), 0),
    )
    for sign, start in ((1, 0), (-1, 2**127)):
        # For each size, the first input of this sign whose noise is smaller.
        low, high = [start] * len(sizes), [start + 2**127] * len(sizes)
        for _ in range(128):
            middles = [min((a + b) // 2, start + 2**127 - 1) for a, b in zip(low, high, strict=True)]
            for size, value in enumerate(sign * noise.sample(as_words(middles))):
                if value < size:
                    high[size] = middles[size]
                else:
                    low[size] = middles[size] + 1
        for size, (end, begin) in enumerate(itertools.pairwise([*high, start])):
            weights[sign * size] += end - begin
    assert sum(weights.values()) == 2**128
    return list(weights.values())


@mpmath.workdps(80)
def keeps(noise, budget, cap):
    """Whether `cap` counts with this noise fit the budget, by the definitions, at 80 digits."""
    pmf = [mpmath.mpf(weight) / 2**128 for weight in sampled_weights(noise)]
    if min(pmf) == 0 or noise.threshold <= noise.max_error:
        return False
    alpha, set_aside = mpmath.mpf(noise.alpha), max(pmf[0], pmf[-1])
    directions = [list(itertools.pairwise(pmf)), list(itertools.pairwise(pmf[::-1]))]
    if noise.alpha == math.inf:
        epsilon = max(mpmath.log(a / b) for pairs in directions for a, b in pairs)
    else:
        worst = max(sum(b * (a / b) ** alpha for a, b in pairs) for pairs in directions)
        epsilon = mpmath.log(worst / (1 - set_aside)) / (alpha - 1)
    if epsilon > noise.epsilon or set_aside > noise.delta:
        return False
    epsilon, delta = cap * mpmath.mpf(noise.epsilon), cap * mpmath.mpf(noise.delta)
    if isinstance(budget, RenyiBudget) or noise.alpha == math.inf:
        return (
            noise.alpha >= getattr(budget, "alpha", 1) and epsilon <= budget.epsilon and delta <= budget.delta
        )
    converted = mpmath.exp((alpha - 1) * (epsilon - budget.epsilon)) / alpha * (1 - 1 / alpha) ** (alpha - 1)
    return delta + converted <= budget.delta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("budget", "cap"),
    [
        (USUAL, 1),
        (USUAL, 3),
        (USUAL, 100),
        (DpBudget(1, 1e-15), 1),
        (DpBudget(1, 1e-15), 1000),
        (DpBudget(0.01, 1e-15), 1),
        (DpBudget(0.01, 0.3), 1),
        (DpBudget(0.01, 0.3), 50),
        (DpBudget(0.1, 1e-8), 10),
        (DpBudget(20, 1e-15), 5000),
        (DpBudget(20, 0.3), 1),
        (DpBudget(20, 0.3), 100_000),
        (RenyiBudget(18.5, 0.5, 5e-6), 20),
        (RenyiBudget(1.01, 100, 1e-24), 100_000),
        (RenyiBudget(1000, 2, 1e-24), 2),
        (RenyiBudget(1e30, 2, 1e-9), 2),
        (RenyiBudget(math.inf, 1, 1e-9), 4),
        (RenyiBudget(2, 1e-9, 0.01), 3),
    ],
    ids=str,
)
def test_what_is_sampled_keeps_the_budget(budget, cap):
    assert keeps(count_noise(budget, cap), budget, cap)


@pytest.mark.parametrize("cap", [1, 10, 100])
def test_an_outside_accountant_agrees(cap):
    weights = sampled_weights(count_noise(USUAL, cap))
    logs = [math.log(weight / 2**128) for weight in weights]
    losses = privacy_loss_distribution.from_two_probability_mass_functions(
        dict(enumerate(logs)), dict(enumerate(logs, 1)), value_discretization_interval=1e-4
    )
    assert 0.7 < losses.self_compose(cap).get_epsilon_for_delta(USUAL.delta) <= USUAL.epsilon


@pytest.mark.parametrize("cap", [1, 30])
class TestBrokenOnPurpose:
    def rebuilt(self, noise, max_error, delta):
        pmf = optimal_additive_noise(2 * max_error + 1, noise.alpha, delta).pmf
        return dataclasses.replace(noise, table=quantise(pmf))

    def test_one_point_narrower(self, cap):
        noise = count_noise(USUAL, cap)
        broken = self.rebuilt(noise, noise.max_error - 1, noise.delta * (1 - 1e-9))
        assert not keeps(broken, USUAL, cap) and not broken.is_private()

    def test_too_much_on_the_edge(self, cap):
        noise = count_noise(USUAL, cap)
        broken = self.rebuilt(noise, noise.max_error, noise.delta * (1 + 1e-9))
        assert not keeps(broken, USUAL, cap) and not broken.is_private()

    def test_a_value_that_is_never_drawn(self, cap):
        noise = count_noise(USUAL, cap)
        broken = dataclasses.replace(noise, table=noise.table[:16] + noise.table)
        assert not keeps(broken, USUAL, cap) and not broken.is_private()

    def test_one_more_key_than_was_paid_for(self, cap):
        assert not keeps(count_noise(USUAL, cap), USUAL, cap + 1)

    def test_drawing_with_64_bits(self, cap):
        class HalfTheBits(CountNoise):
            def sample(self, words):
                return super().sample(words * np.array([1, 0], dtype=np.uint64))

        budget = DpBudget(5, 1e-18)
        noise = count_noise(budget, cap)
        assert keeps(noise, budget, cap)
        assert not keeps(HalfTheBits(*dataclasses.astuple(noise)), budget, cap)


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "cap"), [(USUAL, 1), (USUAL, 4), (USUAL, 50), (DpBudget(4, 1e-12), 12)])
def test_no_order_or_split_allows_narrower_noise(budget, cap):
    narrower = 2 * count_noise(budget, cap).max_error - 1
    choices = [
        (math.inf, 1.0),
        *itertools.product(1 + np.geomspace(2, 500, 20), [0.1, 0.2, 0.35, 0.5, 0.7, 0.9]),
    ]
    for alpha, share in choices:
        best = optimal_additive_noise(narrower, alpha, budget.delta * share / cap)
        allowed = renyi_epsilon(budget.epsilon, budget.delta * (1 - share), alpha) / cap
        assert best.epsilon - best.duality_gap > allowed


def test_long_noise_is_the_narrowest_at_its_order():
    noise = count_noise(RenyiBudget(200, 0.05, 1e-12), 2000)
    narrower = optimal_additive_noise(2 * noise.max_error - 3, noise.alpha, noise.delta)
    assert noise.max_error > 5000
    assert narrower.epsilon - narrower.duality_gap > noise.epsilon


def test_few_keys_use_basic_composition_and_many_use_renyi():
    assert count_noise(USUAL, 2).alpha == math.inf
    assert count_noise(USUAL, 100).alpha < 100


@pytest.mark.parametrize("cap", [1, 100])
def test_summaries_describe_what_is_sampled(cap):
    noise = count_noise(USUAL, cap)
    pmf = np.array([weight / 2**128 for weight in sampled_weights(noise)])
    values = np.arange(-noise.max_error, noise.max_error + 1)
    counts = np.arange(2 * noise.max_error + 5)
    expected = [pmf[count + values >= noise.threshold].sum() for count in counts]
    assert noise.release_probability(counts) == pytest.approx(expected, rel=1e-12, abs=0)
    assert noise.release_probability([0, 2**62]).tolist() == [0, 1]
    assert noise.standard_deviation == pytest.approx(math.sqrt(pmf @ values**2))
    for confidence in (0.5, 0.95, 0.9999):
        bound = noise.error_bound(confidence)
        assert pmf[np.abs(values) < bound].sum() < confidence <= pmf[np.abs(values) <= bound].sum()
    assert (noise.error_bound(0), noise.error_bound(1)) == (0, noise.max_error)


def test_random_words_give_the_table():
    noise, draws = count_noise(USUAL, 10), 200_000
    words = np.random.default_rng(0).integers(0, 2**64, (2, draws), dtype=np.uint64).T
    before = words.copy()
    sample = noise.sample(words)
    assert sample.dtype == np.int64 and np.array_equal(words, before)
    counts = np.arange(2 * noise.threshold)
    released = [np.mean(count + sample >= noise.threshold) for count in counts]
    assert released == pytest.approx(noise.release_probability(counts), abs=0.006)
    assert noise.sample(words[:0]).shape == (0,)


def test_is_frozen_and_survives_pickling():
    noise = count_noise(USUAL, 10)
    assert pickle.loads(pickle.dumps(noise)) == noise
    with pytest.raises(dataclasses.FrozenInstanceError):
        noise.delta = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: count_noise(DpBudget(0.01, 1e-15), 100_000), "past the limit of 250,000"),
        (lambda: count_noise(RenyiBudget(math.inf, 1e-9, 1e-24), 100_000), "past the limit of 250,000"),
        (lambda: count_noise(USUAL, 0), "max_partitions_per_user"),
        (lambda: count_noise((1, 1e-5), 1), "DpBudget"),
        (lambda: count_noise(USUAL, 1).sample(np.zeros((3, 2))), "uint64"),
        (lambda: count_noise(USUAL, 1).sample(np.zeros(2, dtype=np.uint64)), "shape"),
        (lambda: count_noise(USUAL, 1).error_bound(95), "confidence"),
        (lambda: count_noise(USUAL, 1).release_probability([-1]), "whole numbers"),
        (lambda: count_noise(USUAL, 1).release_probability([1.5]), "whole numbers"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
