"""Which release rules have a proof with which weightings (docs/proofs/rounds.md, "Weightings").

A rule's cost holds only if the weights keep the bounds that it assumes. The budget check cannot see that.
"""

from __future__ import annotations

import math

from beam_partition.kernels.bands import Edges
from beam_partition.privacy.curves.optimal import OptimalCurve
from beam_partition.privacy.curves.staircase import Staircase
from beam_partition.strategies.releases import CoinFlip, GaussianThreshold, Release
from beam_partition.strategies.weightings import Counting, Given, Weighting


def check_pairing(weighting: Weighting, release: Release, edges: Edges) -> None:
    """Raises ValueError if the rule assumes a bound that the weighting does not promise."""
    if cause := _unmet_need(weighting, release, edges):
        raise ValueError(f"{cause}. The weighting: {weighting.summary}. The rule: {release.summary}")


def _unmet_need(weighting: Weighting, release: Release, edges: Edges) -> str | None:
    curve = release.curve if isinstance(release, CoinFlip) else None
    if edges and not weighting.is_per_user:
        return "the ladder has a proof only if each user's weights depend on that user's own keys alone"
    if isinstance(weighting, Counting) and weighting.cap > 1 and not release.pays_for_each_key:
        return "whole counts let a user move the weights by more than 1 in L2 norm, which is not paid for"
    if (release.pays_for_each_key or isinstance(curve, Staircase)) and not weighting.changes_few_weights:
        return "the rule pays for `cap` changed weights, and the weighting does not set changes_few_weights"
    if curve is not None and not isinstance(curve, OptimalCurve) and curve.r < 2:
        # A caller's own weights are bounded in the curve's norm. For one changed weight all norms agree.
        changes_one_weight = weighting.changes_few_weights and weighting.cap == 1
        if not (isinstance(weighting, Given) or changes_one_weight):
            return f"the curve needs a bound in L{curve.r:g} norm, which one in L2 norm does not give"
    if isinstance(release, GaussianThreshold):
        # No key gets more than 1, which is the root of `cap` over the root of the most novel keys.
        needed = min(weighting.novel_weight, math.sqrt(weighting.cap))
        if release.novel_weight < needed:
            return f"the threshold is too low for this weighting; make it with novel_weight={needed!r}"
    return None
