"""The strategies of the paper and of the work that it builds on, with their published parameters."""

from __future__ import annotations

import math
from dataclasses import replace

from scipy.special import ndtr

from beam_partition.kernels.mad import Mad
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.curves.optimal import optimal_curve
from beam_partition.privacy.noise.count_noise import count_noise
from beam_partition.strategies import calibration
from beam_partition.strategies.calibration import GaussianBudget, part_of
from beam_partition.strategies.plan import Plan, Round
from beam_partition.strategies.plan_request import PlanRequest
from beam_partition.strategies.releases import CoinFlip, GaussianThreshold, NoisyCount
from beam_partition.strategies.weightings import Counting, Greedy, Policy, Rerouted, Uniform

# All of these are the papers' own values, so that results can be compared. None was tuned here.
_SIPS_SHARES = (1 / 13, 3 / 13, 9 / 13)  # Of the budget, by round.
_MAD2R_SHARES = (0.1, 0.9)  # Of the budget, by round.
_MIN_BIAS = 0.5  # In MAD2R's second round, the least weight on a key, as a multiple of an even share.
_MAX_BIAS = 2.0  # And the most.
# How far above the threshold each weighting stops filling a key, in scales of the noise.
_MAD_HEADROOM = 2.0
_POLICY_HEADROOM = 4.0
_GREEDY_HEADROOM = 3.0


def optimal(request: PlanRequest) -> Plan:
    """One round of pi*, the best possible chances for whole counts."""
    release = CoinFlip(optimal_curve(*calibration.for_counting(part_of(request.budget), request.cap)))
    return request.plan(Round(Counting(request.cap), release, request.floor))


def counts(request: PlanRequest) -> Plan:
    """One-pass counts: a single noise both selects a key and gives its count."""
    release = NoisyCount(count_noise(*calibration.for_counting(part_of(request.budget), request.cap)))
    return request.plan(Round(Counting(request.cap), release, request.floor))


def weighted(request: PlanRequest) -> Plan:
    """Even weights in one round (Gopi et al., ICML 2020)."""
    return request.plan(
        Round(Uniform(request.cap), request.l2_release(part_of(request.budget)), request.floor)
    )


def sips(request: PlanRequest) -> Plan:
    """DP-SIPS (Swanberg, Desfontaines and Haney, PoPETS 2023)."""
    budget, cap = part_of(request.budget), request.cap
    releases: list[CoinFlip | GaussianThreshold]
    if request.uses_snaps:
        releases = [
            request.l2_release(part_of(calibration.as_renyi(budget), share)) for share in _SIPS_SHARES
        ]
    else:
        releases = [GaussianBudget.of(budget).share(share).threshold(cap) for share in _SIPS_SHARES]
    return request.plan(*(Round(Uniform(cap), release, request.floor) for release in releases))


def mad2r(request: PlanRequest) -> Plan:
    """MAD2R (Chen, Cohen-Addad, Epasto and Zadimoghaddam, ICML 2025).

    As published, the two rounds add their (epsilon, delta). A Rényi budget is split in its own terms.
    """
    rounds = _mad2r_rounds(request)
    shares = _MAD2R_SHARES if isinstance(request.budget, DpBudget) else None
    return replace(request.plan(*rounds), epsilon_shares=shares)


def _mad2r_rounds(request: PlanRequest) -> tuple[Round, Round]:
    """The first round is Gaussian even with SNAPS, since its noisy weights set the second round's levels."""
    budget = request.budget
    first_budget, second_budget = (part_of(budget, share) for share in _MAD2R_SHARES)
    if request.uses_snaps or isinstance(budget, DpBudget):
        gaussian, second = GaussianBudget.of(first_budget), request.l2_release(second_budget, _MAX_BIAS)
    else:
        gaussian, rest = map(GaussianBudget.of(part_of(budget)).share, _MAD2R_SHARES)
        second = rest.threshold(request.cap, _MAX_BIAS)
    first = replace(gaussian.threshold(request.cap), next_target=_target(second, 0))
    return (
        Round(Rerouted(request.cap, Mad(_target(first, _MAD_HEADROOM))), first),
        Round(Rerouted(request.cap, Mad(_target(second, _MAD_HEADROOM), _MIN_BIAS, _MAX_BIAS)), second),
    )


def policy(request: PlanRequest) -> Plan:
    """Users take turns to fill the gaps that others left (Gopi et al., ICML 2020)."""
    release = request.l2_release(part_of(request.budget))
    return request.plan(Round(Policy(request.cap, _target(release, _POLICY_HEADROOM)), release))


def greedy(request: PlanRequest) -> Plan:
    """Users take turns to back their most repeated key (Carvalho, Wang and Gondara, AAAI 2022)."""
    budget = part_of(request.budget)
    if request.uses_snaps:
        coin = calibration.snaps(budget, 1, r=1, staircase=request.staircase)
        target = coin.curve.weight_at(1 - math.exp(-_GREEDY_HEADROOM) / 2)
        return request.plan(Round(Greedy(1, math.ceil(target)), coin))
    laplace = calibration.laplace(budget)
    return request.plan(
        Round(Greedy(1, math.ceil(laplace.threshold + _GREEDY_HEADROOM * laplace.scale)), laplace)
    )


def _target(release: CoinFlip | GaussianThreshold, deviations: float) -> float:
    """The weight that is released as surely as one this far above a Gaussian threshold, and at least 1."""
    if isinstance(release, CoinFlip):
        return max(1.0, release.curve.weight_at(float(ndtr(deviations))))
    return max(1.0, release.threshold + deviations * release.sigma)
