"""What a step ships to blocks, and what it leaves on them."""

import pickle

import numpy as np
import pytest

from beam_partition.engine.steps import steps_of
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import TOP_LEVEL
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
from tests.builders import block_of

SECRET = Secret(bytes(32))
BLOCK = block_of({user: list(range(10)) for user in range(5)}, 10)


def first_steps(strategy):
    return steps_of(make_plan(DpBudget(1.0, 1e-5), strategy, 4).branches[0])


@pytest.mark.parametrize("strategy", ["optimal", "mad2r-snaps", "weighted-ladder"])
def test_the_blocks_half_weighs_alike_without_the_release_rule(strategy):
    step = first_steps(strategy)[0]
    whole, half = (pickle.dumps(each.weigh(BLOCK, None, SECRET)) for each in (step, step.for_blocks()))
    assert whole == half
    assert len(pickle.dumps(step.for_blocks())) < 1_000


def test_both_of_mads_exchanges_weigh_only_the_sample():
    first, second, *_ = first_steps("mad2r-gaussian")
    block, initial = first.weigh(block_of({0: list(range(10))}, 10), None, SECRET)
    _, final = second.weigh(block, (np.full(10, TOP_LEVEL), first.weighting.mad.excess(initial)), SECRET)
    assert np.count_nonzero(initial) == 4 and np.array_equal(final.any(axis=1), initial != 0)


def test_mad_keeps_its_sample_only_until_the_second_exchange():
    first, second, *_ = first_steps("mad2r-gaussian")
    block, sums = first.weigh(BLOCK, None, SECRET)
    assert block.in_sample.sum() == 5 * 4
    feedback = (np.full(10, TOP_LEVEL), first.weighting.mad.excess(sums))
    assert second.weigh(block, feedback, SECRET)[0].in_sample is None
