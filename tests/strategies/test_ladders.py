"""The ladder as a strategy, its rounds, and floors."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.engine.one_block import run_branch
from beam_partition.engine.steps import steps_of
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import TOP_LEVEL, UNIT, WHOLE_BUDGET
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
from beam_partition.strategies.weightings import Scheduled, Steered
from tests.builders import block_of

BUDGET, SECRET = DpBudget(1, 1e-5), Secret.draw(0)


def branches_of(kind, **options):
    return [each for each in make_plan(BUDGET, **options).branches if type(each[0].weighting) is kind]


def spending(branch, keys, released):
    """The squared norm that one user gives in each round, if so many of their keys are out by its start."""
    block, spent = block_of({0: list(range(keys))}, keys), []
    for step, out in zip(steps_of(branch), released, strict=True):
        block, bands = step.weigh(block, (np.where(np.arange(keys) < out, 0, TOP_LEVEL),), SECRET)
        spent.append(sum(weight**2 for weight in bands.clipped_sums(UNIT).tolist()))
    return spent


SCHEDULED = branches_of(Scheduled)


@given(st.integers(1, 5_000), st.lists(st.floats(0, 1), min_size=3, max_size=3), st.sampled_from(SCHEDULED))
def test_a_user_never_spends_more_than_the_rounds_are_charged(keys, gone, branch):
    spent = spending(branch, keys, [0, *sorted(int(share * keys) for share in gone)])
    charged = np.cumsum([each.weighting.share for each in branch])
    assert all(
        total <= share * UNIT**2 for total, share in zip(np.cumsum(spent).tolist(), charged, strict=True)
    )
    assert branch[-1].weighting.until <= WHOLE_BUDGET


@pytest.mark.parametrize(
    ("keys", "released", "expected"),
    [
        (100, [0, 30, 50, 60], [0.02, 0.08, 0.25, 0.65]),
        (100, [0, 1, 1, 1], [0.02, 0, 0, 0.98]),
        (100, [0, 10, 12, 12], [0.02, 0.08, 0, 0.9]),
        (1, [0, 0, 0, 0], [0, 0, 0, 1]),
    ],
)
def test_users_spend_early_only_while_it_pays(keys, released, expected):
    assert np.array(spending(SCHEDULED[0], keys, released)) / UNIT**2 == pytest.approx(expected, abs=1e-4)


def test_the_strategy_releases_with_the_public_ladders_chance():
    users = {
        (size, n): list(range(size)) for size, count in ((2_000, 250), (4_000, 120)) for n in range(count)
    }
    block = block_of(dict(enumerate(users.values())), 4_000)
    released = run_branch(make_plan(BUDGET, "weighted-ladder").branches[0], block, SECRET).released
    chance = bp.snaps_ladder(1, 1e-5, 4096).chance([2_000**-0.5] * 250 + [4_000**-0.5] * 120)
    assert 0.2 < chance < 0.8 and released[:2_000].mean() == pytest.approx(chance, abs=0.04)


@pytest.mark.parametrize("strategy", ["mad2r-snaps", "policy-snaps", "greedy-snaps"])
def test_weightings_whose_users_interact_are_refused(strategy):
    ladder = make_plan(BUDGET, "weighted-ladder").branches[0][0].release
    with pytest.raises(ValueError, match="own keys alone"):
        replace(make_plan(BUDGET, strategy).branches[0][-1], release=ladder)
    with pytest.raises(ValueError, match="do not affect each other"):
        bp.SelectPartitions(1, 1e-5, strategy=strategy.replace("snaps", "ladder"))


@pytest.mark.parametrize("strategy", ["auto", "weighted-ladder"])
def test_no_branch_releases_a_key_under_the_floor(strategy):
    """At this budget, 2,000 keys of 9 users would all come out without it."""
    holders = np.repeat([9, 30], [2_000, 50])
    block = block_of(dict(enumerate([key] for key in np.arange(2_050).repeat(holders))), 2_050)
    for branch in make_plan(DpBudget(20, 1e-2), strategy, 8, min_users=10).branches:
        assert np.flatnonzero(run_branch(branch, block, SECRET).released).tolist() == list(
            range(2_000, 2_050)
        )


@pytest.mark.parametrize(("kind", "users"), [(Scheduled, 230), (Steered, 360)])
def test_a_floor_costs_only_its_number_of_users_however_little_they_weigh(kind, users):
    branch = next(each for each in branches_of(kind, min_users=50) if each[0].weighting.cap >= 128)
    block = block_of({user: list(range(100)) for user in range(users)}, 100)
    assert run_branch(branch, block, SECRET).released.mean() > 0.9


@given(st.lists(st.lists(st.integers(0, 7), min_size=1, max_size=8, unique=True), min_size=2, max_size=12))
def test_one_user_raises_a_weight_above_the_floor_by_no_more_than_they_gave(users):
    step, levels = FLOORED, np.array([1, 9, 300, 4096, 4096, 2000, 77, 4095], np.uint16)

    def weights(held, step=step):
        return step.totals(step.weigh(block_of(dict(enumerate(held)), 8), (levels,), SECRET)[1]).weights()

    rise, own = (
        weights(users) - weights(users[:-1]),
        weights(users[-1:], replace(step, floor=0)),
    )
    assert np.all((rise >= 0) & (rise <= own)) and np.linalg.norm(own) <= 1


FLOORED = steps_of(branches_of(Steered, min_users=3)[3])[1]
