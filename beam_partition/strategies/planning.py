"""How many users a key needs, from a plan alone."""

from __future__ import annotations

import math

import numpy as np

from beam_partition.arguments import as_integer, as_number
from beam_partition.kernels.weights import WHOLE_BUDGET
from beam_partition.strategies.counts.summary import Noise
from beam_partition.strategies.plan import Branch, Plan, Round
from beam_partition.strategies.releases import NoisyCount
from beam_partition.strategies.weightings import Greedy, Policy, Scheduled

_UNREACHABLE = 2**50  # Users. The search for the number that a key needs ends here.
_QUADRATURE = np.polynomial.hermite_e.hermegauss(15)  # Points and weights for a mean over a Gaussian.


def users_needed(plan: Plan, keys_per_user: int, probability: float) -> int | None:
    """The fewest users that give a key this chance of release, if each has `keys_per_user` keys.

    None if no number does: Greedy stops adding weight at a chance of about 98%.
    The model is that users spread their weight evenly. Adaptive strategies do better than that when some
    of those keys are very common or very rare, as in most real data: `auto` often needs half as many.
    """
    keys_per_user = as_integer("keys_per_user", keys_per_user, 1, 10**9)
    probability = as_number("probability", probability, 1e-6, 1 - 1e-6)
    users = users_needed_in(plan.branches[_branch_for(plan, keys_per_user)], keys_per_user, probability)
    return users if users < _UNREACHABLE else None


def count_noise_for(plan: Plan, keys_per_user: int) -> Noise:
    """The noise on a count under a plan with counts, if each user has `keys_per_user` released keys."""
    number = _branch_for(plan, keys_per_user)
    if counting := plan.follow_up and plan.follow_up.count_round(number, plan.follow_up.cap or keys_per_user):
        return counting[1]
    rule = plan.branches[number][0].release
    assert isinstance(rule, NoisyCount)
    return rule.noise


def _branch_for(plan: Plan, keys_per_user: int) -> int:
    """The branch that suits many users of one size, whose keys are all equally popular."""
    if not plan.survey:
        return 0
    profiles, sizes = plan.survey.at_once + plan.survey.for_many, np.array([keys_per_user])
    return int(
        np.argmax([each.forecast(np.ones(1), float(not each.is_one_round), sizes) for each in profiles])
    )


def users_needed_in(branch: Branch, keys_per_user: int, probability: float) -> int:
    """As `users_needed`, for one branch. It gives a huge number if none is enough."""
    too_few, enough = 0, _UNREACHABLE
    while enough - too_few > 1:
        users = (too_few + enough) // 2
        if _chance(branch, users, keys_per_user) >= probability:
            enough = users
        else:
            too_few = users
    return enough


def _chance(branch: Branch, users: int, keys: int) -> float:
    """The chance of release for a key with so many users, each of whom holds so many keys."""
    opening, last = branch[0].weighting, branch[-1].weighting
    if isinstance(opening, Scheduled) and isinstance(last, Scheduled):
        # Users with several keys spend in the first round. It releases none, so they save the rest.
        first = opening.share if keys > 1 and len(branch) > 1 else 0.0
        parts = [(branch[0], first), (branch[-1], last.until / WHOLE_BUDGET - first)]
    else:
        parts = [(each, 1.0) for each in branch]
    return 1 - math.prod(1 - _chance_in_round(each, share, users, keys) for each, share in parts)


def _chance_in_round(each: Round, share: float, users: int, keys: int) -> float:
    weighting, sampled = each.weighting, min(keys, each.weighting.cap)
    # How many of its users sample the key varies. A Gaussian stands in for that binomial law.
    rate = sampled / keys
    deviations, chances = _QUADRATURE if rate < 1 else ([0.0], [1.0])
    holders = np.round(users * rate + np.multiply(deviations, math.sqrt(users * rate * (1 - rate))))
    weight = weighting.even_weight(sampled) * math.sqrt(share)
    if isinstance(weighting, Greedy | Policy):
        holders = np.minimum(holders, weighting.target / weight)
    found = [each.release.chance_from_equal_users(count, weight, each.floor) for count in holders.tolist()]
    return float(np.average(found, weights=chances))
