"""A lower confidence bound on the epsilon of a plan, from many runs on neighbouring datasets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beam_partition.arguments import as_integer, as_number
from beam_partition.audit.confidence import epsilon_at_least
from beam_partition.audit.neighbours import Neighbours, counted_neighbours, hard_neighbours, known_neighbours
from beam_partition.engine.layout import Layout
from beam_partition.engine.one_block import count_released, run_branch
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables import rows
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys import placeholders
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, ZcdpBudget
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.strategies.plan import Plan

_PAIRS_AT_ONCE = 1 << 21  # The most pairs in one block of copies, which bounds memory.
# A case with more pairs than this gets fewer runs in proportion, so that each case takes about as long.
_PAIRS_PER_TRIAL = 100
_COUNTED_PAIRS_PER_TRIAL = 10  # The same with counts, whose exact noise is slower.
_KNOWN_PAIRS_PER_TRIAL = 1  # The same with known keys, which need the whole engine.
_FEWEST_TRIALS = 250  # Even the largest case gets this many runs, if the caller allows as many.


@dataclass(frozen=True)
class Finding:
    """At the plan's delta, its true epsilon is at least `epsilon`, with the audit's confidence.

    `case` describes the neighbours that showed it.
    """

    epsilon: float
    case: str


def claim_of(budget: Budget) -> tuple[float, float]:
    """The epsilon and delta at which a plan is judged. A zCDP budget is converted at twice its own delta."""
    if isinstance(budget, ZcdpBudget):
        return dp_epsilon(budget, 2 * budget.delta), 2 * budget.delta
    if not isinstance(budget, DpBudget):
        raise ValueError("the audit needs an (epsilon, delta) budget or a zCDP one")
    return budget.epsilon, budget.delta


def audit(
    plan: Plan, trials: int, confidence: float = 1 - 1e-6, seed: int | None = None, count_cap: int = 8
) -> Finding:
    """The highest lower bound on the plan's epsilon that any pair of hard neighbours gives.

    Each branch is attacked by itself, as if the survey had picked it.

    Args:
        plan: A plan with an (epsilon, delta) or a zCDP budget.
        trials: The most runs on each dataset.
        confidence: The least chance that the bound is true, over all cases together.
        seed: Makes the audit repeatable.
        count_cap: A plan that chooses the cap of its counts is attacked as if it had chosen at most this.
    """
    _, delta = claim_of(plan.budget)
    trials = as_integer("trials", trials, 100, 10**8)
    confidence = as_number("confidence", confidence, 0.5, 1 - 1e-12)
    rng = np.random.default_rng(seed)
    cases = list(_cases(plan, count_cap))
    risk = (1 - confidence) / (2 * len(cases))  # Each case rests on two intervals.
    findings = []
    for branch_plan, cap, case in cases:
        runs = min(trials, max(_FEWEST_TRIALS, trials * _pairs_per_trial(branch_plan) // case.pairs))
        outcomes = [_outcomes(branch_plan, cap, case, with_user, runs, rng) for with_user in (False, True)]
        findings.append(
            Finding(epsilon_at_least(outcomes[0], outcomes[1], delta, risk), f"cap {cap}: {case}")
        )
    return max(findings, key=lambda finding: finding.epsilon)


def _pairs_per_trial(plan: Plan) -> int:
    if plan.has_known_keys:
        return _KNOWN_PAIRS_PER_TRIAL
    return _COUNTED_PAIRS_PER_TRIAL if plan.follow_up else _PAIRS_PER_TRIAL


def _cases(plan: Plan, count_cap: int) -> Iterator[tuple[Plan, int, Neighbours]]:
    """Yields a plan of one branch, the cap to attack it at, and neighbours to attack it with.

    Those plans ask no questions of the whole dataset, so that the copies in one block are independent runs.
    """
    seen_rules = set()
    for number, branch in enumerate(plan.branches):
        cap, follow_up = branch[0].weighting.cap, None
        if plan.follow_up and plan.follow_up.counts_after:
            # There are dozens of branches, which count alike. One for each kind of release rule is enough.
            if type(branch[0].release) in seen_rules:
                continue
            seen_rules.add(type(branch[0].release))
            counts = plan.follow_up.counts[number : number + 1]
            cap = plan.follow_up.cap or min(cap, count_cap)
            follow_up = replace(plan.follow_up, counts=counts, cap_epsilon=0.0, coverage_epsilon=0.0)
            if plan.has_known_keys:
                follow_up = replace(follow_up, cap=cap)  # The engine would otherwise choose its own.
        if plan.has_known_keys:
            cases = known_neighbours(cap)
        else:
            cases = counted_neighbours(branch, cap) if follow_up else hard_neighbours(branch)
        branch_plan = replace(plan, branches=(branch,), survey=None, follow_up=follow_up)
        yield from ((branch_plan, cap, case) for case in cases)


def _outcomes(
    plan: Plan, cap: int, case: Neighbours, with_user: bool, runs: int, rng: np.random.Generator
) -> Integers:
    """For each run, how many keys were released, or the sum of their counts."""
    outcomes, at_once = [], max(1, _PAIRS_AT_ONCE // case.pairs)
    for done in range(0, runs, at_once):
        count = min(at_once, runs - done)
        block, secret = case.copies(count, with_user, rng), Secret(rng.bytes(32))
        if plan.has_known_keys:
            known = np.flatnonzero(np.arange(count * case.keys) % case.keys < case.known)
            published = _published_with_known_keys(plan, block, known, secret)
        else:
            published = _published(plan, block, Layout(secret, branch=0, count_cap=cap))
        outcomes.append(published.reshape(count, -1).sum(axis=1))
    return np.concatenate(outcomes)


def _published(plan: Plan, block: Block, layout: Layout) -> Integers:
    """For each key its count, or 1 if the plan has no counts. It is 0 for a key that is not released."""
    state = run_branch(plan.branches[0], block, layout.secret)
    if plan.follow_up:
        state = count_released(plan.follow_up, layout, block, state)
    return state.released * state.memory.get("value", 1)


def _published_with_known_keys(plan: Plan, block: Block, known: Integers, secret: Secret) -> Integers:
    """`_published` by way of the whole engine, since it is the shards that handle known keys."""
    row_format = RowFormat.of("user", "key", drop_missing_users=False)
    table = pa.table({"user": block.spread(np.arange(len(block.sizes))), "key": block.keys})
    batches = [*placeholders.batches_of(pa.array(known), row_format), *rows.batches_of(table, row_format)]
    published = np.zeros(block.key_count, np.int64)
    for released in ThreadedDriver(plan, secret).run([lambda _: batches])[0]:
        key, count = released if isinstance(released, tuple) else (released, 1)
        published[key] = count
    return published
