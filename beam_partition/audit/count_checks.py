"""Checks of counts, the cap question and the coverage estimate, which have power at any budget.

Each takes the exact distance that a user moves some sums, and divides it by the noise that they really get.
That noise is measured, and taken at its upper confidence bound, so a share above 1 shows a fault unless the
bound is wrong. The claims that they test are in docs/proofs/follow-up.md.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.special import gammaincinv

from beam_partition.audit.neighbours import Neighbours
from beam_partition.engine.layout import Layout
from beam_partition.engine.steps import Step, count_step
from beam_partition.engine.tallies import tally_keys, tally_users, with_count_cap
from beam_partition.kernels.arrays import Bools, Floats
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import UNIT
from beam_partition.privacy.accounting import GaussianCost
from beam_partition.strategies.counts import coverage as coverage_module
from beam_partition.strategies.counts import follow_up as follow_up_module
from beam_partition.strategies.counts.follow_up import CountedAfter, FollowUp
from beam_partition.strategies.counts.summary import Summary
from beam_partition.strategies.releases import KeyState

_COUNT_CAPS = (1, 30)  # The caps to try, in keys, if the plan chooses its own.
_GAUSSIAN_DRAWS = 10_000  # Draws to measure the counts' noise. They give its variance to 1.4% (one sigma).
_LAPLACE_DRAWS = 2_000  # Draws to measure a question's noise. They give its scale to 2.2%.
_QUESTION_MODULES = (follow_up_module, coverage_module)  # Each asks its questions through its name `noisy`.
_MOST_QUESTIONS = 3  # One for the cap and two for coverage. They share the risk.
# A crowd has this many users, divided by the questions' whole epsilon, so that it stands out clearly in a
# noisy histogram of sizes.
_CROWD = 40
_LARGEST_CROWD = 100_000  # In users, which bounds the time at a tiny epsilon.
_OTHERS_KEYS = 4  # Each user of the crowd holds this many keys, which is the top of a class of sizes.
_USER_KEYS = (1, 3, 4, 5, 3000)  # The added user holds fewer keys than they do, as many, more and far more.

# The type of `survey.noisy`, which takes exact sums, an epsilon and a secret.
_AddNoise = Callable[[Sequence[int], float, Secret], Floats]


def counts_share(follow_up: FollowUp, risk: float, rng: np.random.Generator) -> tuple[float, str]:
    """The largest share of the counts' accounted cost that a user was seen to need, and in which case.

    The cost is (L2 distance / standard deviation)^2, which the plan accounts as 1 / sigma^2.
    """
    # Branches with the same noise count alike, so one of each is enough.
    branch_of = {each: n for n, each in enumerate(follow_up.counts) if isinstance(each, CountedAfter)}
    caps = [follow_up.cap] if follow_up.cap else _COUNT_CAPS
    settings, found = list(itertools.product(branch_of.values(), caps)), []
    for branch, cap in settings:
        secret = Secret(rng.bytes(32))
        step = count_step(follow_up, Layout(secret, branch=branch, count_cap=cap))
        assert step
        variance = _count_variance(step, risk / len(settings), rng)
        accounted = sum(cost.sigma**-2 for cost in follow_up.costs(branch) if isinstance(cost, GaussianCost))
        for case in (Neighbours(keys, 1) for keys in (1, cap, cap + 1, 100 * cap)):
            blocks = [case.copies(1, with_user, rng) for with_user in (False, True)]
            before, after = (step.totals(step.weigh(block, None, secret)[1]).weights() for block in blocks)
            needed = ((after - before) ** 2).sum() / variance if variance > 0 else math.inf
            found.append((float(needed / accounted), f"cap {cap}: {case}"))
    return max(found)


def _count_variance(step: Step, risk: float, rng: np.random.Generator) -> float:
    """An upper confidence bound on the variance of the noise on a count, in users squared.

    It is measured on keys that are held and on keys that nobody holds, and the lower of the two is returned.
    """
    bounds = []
    # Counts are published as whole numbers. On a count that is uniform from 0 to 1, that rounding adds
    # exactly 1/12 to the variance. On a count of 0 it may instead take away, though less than 1/12.
    for sums, rounding in (
        (rng.integers(UNIT, size=_GAUSSIAN_DRAWS), 1 / 12),
        (np.zeros(_GAUSSIAN_DRAWS, np.int64), -1 / 12),
    ):
        state = KeyState.start(rng.integers(2**64, size=(_GAUSSIAN_DRAWS, 2), dtype=np.uint64))
        state = replace(state, known=~state.released)  # Only a known key's count shows all of its noise.
        errors = step.decide(state, sums, Secret(rng.bytes(32)))[0].memory["value"] - sums / UNIT
        # Measured about the mean, so that a constant offset does not pass for noise.
        chi_squared_quantile = 2 * gammaincinv((_GAUSSIAN_DRAWS - 1) / 2, risk / 2)
        bounds.append(((errors - errors.mean()) ** 2).sum() / chi_squared_quantile - rounding)
    return float(min(bounds))


class _Question(NamedTuple):
    """One call of `noisy`: its arguments, the function that was called, and what it returned."""

    exact: Sequence[int]
    epsilon: float
    secret: Secret
    noisy: _AddNoise
    answer: Floats


def questions_share(follow_up: FollowUp, risk: float, rng: np.random.Generator) -> tuple[float, str]:
    """The largest share of the questions' epsilon that a user was seen to need, and in which case.

    The run without the user is given the very answers of the run with them. It must then reach the same
    summary, or something other than those answers shows the user, and the share is infinite. Otherwise each
    question costs its L1 distance divided by its Laplace scale.
    """

    @functools.cache
    def scale_of(noisy: _AddNoise, epsilon: float) -> float:
        """An upper confidence bound on the Laplace scale. The sizes of draws sum to a gamma variable."""
        draws = noisy([0] * _LAPLACE_DRAWS, epsilon, Secret(rng.bytes(32)))
        each_risk = risk / (2 * _MOST_QUESTIONS)
        # A constant offset must not pass for noise, so the signs must balance, within Hoeffding's bound.
        if abs(np.sign(draws).sum()) > math.sqrt(2 * _LAPLACE_DRAWS * math.log(2 / each_risk)):
            return 0.0
        return float(np.abs(draws).sum() / gammaincinv(_LAPLACE_DRAWS, each_risk))

    branch = next((n for n, each in enumerate(follow_up.counts) if isinstance(each, CountedAfter)), 0)
    allowed, found = follow_up.cap_epsilon + follow_up.coverage_epsilon, []
    crowd = min(math.ceil(_CROWD / allowed), _LARGEST_CROWD)
    for keys, others, every in itertools.product(_USER_KEYS, (0, crowd), (1, 2)):
        key_count = keys + _OTHERS_KEYS
        without, with_user = _among_others(0, others, key_count), _among_others(keys, others, key_count)
        released = np.arange(key_count) % every == 0  # All keys, or every second one.
        layout = Layout(Secret(rng.bytes(32)), branch=branch)
        summary, asked = _summary_and_questions(follow_up, layout, with_user, released)
        replayed, asked_again = _summary_and_questions(follow_up, layout, without, released, asked)
        loss = 0.0 if replayed == summary and len(asked) == len(asked_again) else math.inf
        if len({question.secret for question in asked}) < len(asked):
            loss = math.inf  # Two questions have the same noise.
        for one, other in zip(asked, asked_again, strict=False):
            moved = sum(abs(a - b) for a, b in zip(one.exact, other.exact, strict=True)) / UNIT
            scale = scale_of(one.noisy, one.epsilon)
            loss += moved / scale if scale and one.epsilon == other.epsilon else math.inf
        found.append((loss / allowed, f"a user of size {keys}, beside {others} of size {_OTHERS_KEYS}"))
    return max(found)


def _summary_and_questions(
    follow_up: FollowUp, layout: Layout, block: Block, released: Bools, earlier: Sequence[_Question] = ()
) -> tuple[Summary, list[_Question]]:
    """Runs the follow-up on a block, and returns its summary and the questions that it asked.

    The questions get the answers of `earlier`, as far as those go. They are intercepted by patching modules,
    so no other thread may run a follow-up meanwhile.
    """
    asked: list[_Question] = []

    def ask(noisy: _AddNoise, exact: Sequence[int], epsilon: float, secret: Secret) -> Floats:
        answer = earlier[len(asked)].answer if len(asked) < len(earlier) else noisy(exact, epsilon, secret)
        asked.append(_Question(exact, epsilon, secret, noisy, answer))
        return answer

    with contextlib.ExitStack() as patches:
        for module in _QUESTION_MODULES:
            patches.enter_context(mock.patch.object(module, "noisy", functools.partial(ask, module.noisy)))
        _, summary = with_count_cap(layout, [tally_users(block, released), tally_keys(released)], follow_up)
    return summary, asked


def _among_others(keys: int, others: int, key_count: int) -> Block:
    """A crowd of `others` who all hold the first few keys, and a user with the first `keys`, unless 0."""
    sizes = np.repeat([_OTHERS_KEYS, keys], [others, 1 if keys else 0])
    held = np.append(np.tile(np.arange(_OTHERS_KEYS), others), np.arange(keys))
    return Block(sizes, held, key_count, None, None)
