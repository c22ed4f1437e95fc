"""Builds the steepest table it can for a claim. Privacy rests on snaps_certificate.py, not on this file.

How far the chance may rise over each step length is solved on a grid of log-odds. The knots are then placed
from left to right, each as high as the earlier ones allow. The constants are round figures that no benchmark
chose: a poor one wastes budget or time, or fails the certificate.
"""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.curves.bernoulli import largest_rise
from beam_partition.privacy.curves.curve import on_coin_grid, read_only
from beam_partition.privacy.curves.snaps_certificate import (
    FINE_GAP,
    LONGEST_STEP,
    Claim,
    Table,
    checked_steps,
    short_step_cost,
    step_budgets,
)

_TOP_LOG_ODDS = 38.0  # Where the grid ends: just past a withheld chance of 2^-54.
# The largest factor by which the chance may grow in one cell. Any steeper, and the sliver of a step beyond 1
# would cost too much.
_MOST_GROWTH = 2.0**8
# A cell's least slope, as a fraction of the slope that the curve can sustain there. On a flatter cell, a
# rounded chance would amount to a long move in weight, which `slack` pays for.
_LEAST_SLOPE = 2.0**-11


class Resolution(NamedTuple):
    """How finely a table is built and checked. A coarser one is quicker, and wastes a little budget."""

    knots: int = 4096  # About how many a table has.
    finest_cell: float = 1 / 128  # The least weight between two knots.
    gap: float = FINE_GAP  # The most weight between two checked step lengths.
    tolerance: float = 1e-4  # The share of epsilon that a step may leave unspent.
    grid_stride: int = 1  # Allowed rises are solved at every so many points of the grid of log-odds.
    last_withheld: float = 2.0**-54  # Where the curve stops. From here the chance of release rounds to 1.0.


def steepest_table(claim: Claim, margin: float, resolution: Resolution) -> Table:
    """Follow the paper's recurrence, with every allowed rise cut by the fraction `margin`."""
    if claim.alpha == math.inf:
        return _laplace_table(claim, margin, resolution.knots)
    start = on_coin_grid(claim.delta0 / 2)
    log_odds = _log_odds_grid(start or claim.delta1 * resolution.finest_cell / 2)
    cell = _cell_for(claim, log_odds[np.isfinite(log_odds)], resolution)
    log_odds = _coarser_grid(log_odds, resolution)
    steps = checked_steps(claim, cell, resolution.gap)
    epsilons, deltas = step_budgets(claim, steps)
    released, withheld = expit(log_odds)[:, None], expit(-log_odds)[:, None]
    rises = largest_rise(released, withheld, claim.alpha, epsilons, deltas, resolution.tolerance)
    rises[:, 0] = np.minimum(rises[:, 0], _short_rise(claim, released[:, 0], withheld[:, 0], steps[0]))
    first = claim.delta0 - start + deltas
    if claim.r > 1:
        first[0] = start
    allowed = _per_cell(np.vstack([rises, first]) * (1 - margin), steps, cell)
    allowed[:-1, 0] = np.minimum(allowed[:-1, 0], _MOST_GROWTH * released[:, 0] + claim.delta1 * cell)
    return _place_knots(start, cell, log_odds, allowed[:-1], allowed[-1], resolution.last_withheld)


def _log_odds_grid(least: float) -> Floats:
    """The log-odds at which allowed rises are tabulated: closer together where they bend the most."""
    below = np.arange(-5.0, math.log(least) - 0.5, -0.5)[::-1]
    above = np.append(np.arange(5, 12, 0.5), np.arange(12, _TOP_LOG_ODDS + 1, 2))
    return np.concatenate([[-np.inf], below, np.arange(-4.875, 5, 0.125), above])


def _coarser_grid(log_odds: Floats, resolution: Resolution) -> Floats:
    """The grid without the points that a coarse or short table does not need."""
    some = np.append(-np.inf, log_odds[1 :: resolution.grid_stride])
    return some[: np.searchsorted(some, 1 - math.log(resolution.last_withheld)) + 1]


def _cell_for(claim: Claim, log_odds: Floats, resolution: Resolution) -> float:
    """A power of two that cuts the curve into about as many cells as the resolution asks for."""
    grid, steps = log_odds[:: 4 * resolution.grid_stride], np.array([1 / 16, 1 / 4, 1 / 2, 1])
    released, withheld, cost = expit(grid)[:, None], expit(-grid)[:, None], steps**claim.r
    rises = largest_rise(
        released, withheld, claim.alpha, claim.epsilon1 * cost, claim.delta1 * cost, tolerance=0.1
    )
    released, withheld, shortest = released[:, 0], withheld[:, 0], checked_steps(claim, 1.0)[0]
    slopes = np.minimum(
        np.min(rises / steps, axis=1), _short_rise(claim, released, withheld, shortest) / shortest
    )
    speeds = slopes / (released * withheld)
    length = float(np.sum(np.diff(grid) / speeds[1:]))
    return max(resolution.finest_cell, 2.0 ** round(math.log2(length / resolution.knots)))


def _short_rise(claim: Claim, released: Floats, withheld: Floats, step: float) -> Floats:
    """The largest rise over the shortest checked step that the bound for short steps accepts."""
    # Bisects log(rise / (released * withheld)), which is `low` + 10, between -30 and 10.
    low, width = np.full_like(released, -40.0), 40.0
    for _ in range(20):
        width /= 2
        gap = released * withheld * np.exp(low + width + 10)
        cost = short_step_cost(released, gap, withheld - gap, claim.alpha)
        low += width * ((gap < withheld) & (cost <= claim.epsilon1 * step**claim.r))
    rises: Floats = released * withheld * np.exp(low + 10)
    if claim.r > 1:
        return rises
    # Delta alone may allow more. Keep to it one grid point longer, or a chord would pass above both bounds.
    by_delta = np.convolve(rises < claim.delta1 * step, [1, 1, 1], mode="same") > 0
    return np.where(by_delta, claim.delta1 * step, rises)


def _per_cell(rises: Floats, steps: Floats, cell: float) -> Floats:
    """Allowed rises over 1, 2, ... cells, such that straight lines between them stay under `rises`."""
    steps, rises = steps[:-1], rises[:, :-1] / LONGEST_STEP
    if cell >= 1:
        slopes: Floats = np.min(rises / steps, axis=1, keepdims=True)
        return slopes * cell
    position = steps / cell
    whole = np.pad(rises[:, position % 1 == 0], ((0, 0), (1, 0)))
    whole[:, 1] = np.min((rises / position)[:, position <= 1], axis=1)
    for below in np.unique(position[(position % 1 > 0) & (position > 1)].astype(int)):
        inside = (position > below) & (position < below + 1)
        share = position[inside] - below
        chord = whole[:, [below]] * (1 - share) + whole[:, [below + 1]] * share
        factor = np.min(rises[:, inside] / np.maximum(chord, 1e-300), axis=1, keepdims=True)
        whole[:, below : below + 2] *= np.minimum(1, factor)
    return whole[:, 1:]


def _place_knots(
    start: float, cell: float, log_odds: Floats, allowed: Floats, first: Floats, last: float
) -> Table:
    """Give each knot in turn the highest value that every earlier knot within a step allows.

    `allowed[i, j]` is the most that the chance may rise over j + 1 cells from `log_odds[i]`, and `first[j]`
    the most from the first knot, whose chance is `start`. The table ends when at most `last` is withheld.
    """
    grid = log_odds.tolist()
    released_at, withheld_at = expit(log_odds).tolist(), expit(-log_odds).tolist()
    one_cell, rows, changes = allowed[:, 0].tolist(), list(allowed), list(np.diff(allowed, axis=0))
    span = allowed.shape[1]
    steady = np.min(allowed / np.arange(1, span + 1), axis=1).tolist()

    def locate(released: float, withheld: float) -> tuple[int, float]:
        """The grid point below this chance, and how far it lies toward the next, from 0 to 1."""
        logit = math.log(released / withheld) if released else -math.inf
        row = min(bisect.bisect_right(grid, logit), len(grid) - 1) - 1
        if logit < 0:
            return row, (released - released_at[row]) / (released_at[row + 1] - released_at[row])
        return row, (withheld_at[row] - withheld) / (withheld_at[row] - withheld_at[row + 1])

    def between(values: list[float], row: int, share: float) -> float:
        return values[row] + share * (values[row + 1] - values[row])

    # This loop is much of a small job's time, so its arrays and their views are made once.
    room = first.copy()  # How far the earlier knots let each of the next ones lie above the latest.
    limits = np.empty(span)  # The same, with the latest knot's own limits added.
    room_but_last, later_limits = room[:-1], limits[1:]
    scalar = np.empty(())  # NumPy takes this faster than a Python float.
    released, withheld = start, 1 - start
    knots = [(released, withheld)]
    while withheld > last:
        row, share = locate(released, withheld)
        scalar[()] = share
        np.multiply(changes[row], scalar, limits)
        limits += rows[row]
        np.minimum(room, limits, out=limits)
        rise = limits.item(0)
        if rise < _LEAST_SLOPE * cell * released:  # Only then can it be under the least slope.
            least = _LEAST_SLOPE * min(between(steady, row, share), cell * min(released, withheld))
            rise = max(rise, least)
        rise = min(rise, withheld / 2)
        if released + rise > 0.5:  # Allowed slopes fall from here on, so the end of the cell sets the limit.
            rise = min(rise, between(one_cell, *locate(released + rise, withheld - rise)))
        scalar[()] = rise
        np.subtract(later_limits, scalar, room_but_last)
        room[-1] = math.inf
        released, withheld = knot = _next_knot(released, withheld, rise)
        knots.append(knot)
    return _table(cell, knots)


def _laplace_table(claim: Claim, margin: float, knot_count: int) -> Table:
    """The table at alpha = inf: the distribution function of truncated Laplace noise, in straight pieces."""
    epsilon = claim.epsilon1 * (1 - margin)
    floor = claim.delta1 * (1 - margin) * epsilon / math.expm1(claim.epsilon1 * LONGEST_STEP)
    length = 2 * math.log1p(epsilon / (2 * floor)) / epsilon
    cell = 2.0 ** round(math.log2(length / (2 * knot_count)))
    knots = [(0.0, 1.0)]
    while knots[-1][1] > 0:
        released, withheld = knots[-1]
        rise = cell * min(epsilon * released + floor, (epsilon * withheld + floor) / (1 + epsilon * cell))
        # The last two cells share what is left, so that neither is nearly flat.
        rise = withheld if withheld <= rise else min(rise, withheld / 2)
        knots.append(_next_knot(released, withheld, rise))
    return _table(cell, knots)


def _next_knot(released: float, withheld: float, rise: float) -> tuple[float, float]:
    """`released` and `withheld` after a rise, computed from whichever will be the smaller."""
    if released + rise <= 0.5:
        return released + rise, 1 - (released + rise)
    return 1 - (withheld - rise), withheld - rise


def _table(cell: float, knots: list[tuple[float, float]]) -> Table:
    released, withheld = zip(*knots, strict=True)
    return Table(cell, read_only(released), read_only(withheld))
