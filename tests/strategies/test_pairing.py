"""A round refuses a rule that assumes more than its weighting promises."""

import math

import pytest
from scipy.special import ndtr

from beam_partition.kernels.mad import Mad
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies import calibration
from beam_partition.strategies.catalog import make_count_plan, make_plan
from beam_partition.strategies.plan import Round
from beam_partition.strategies.weightings import Counting, Greedy, Policy, Rerouted, Uniform, Weighting

BUDGET, CAP = DpBudget(2.0, 1e-5), 2
GAUSSIAN = calibration.GaussianBudget.of(BUDGET)
MAD, BIASED_MAD = Rerouted(CAP, Mad(4.0)), Rerouted(CAP, Mad(4.0, 0.5, 2))


class Uneven(Weighting):
    summary = "each user gives 0.8 to one key and 0.6 to another"


def rule_of(strategy, **options):
    return make_plan(BUDGET, strategy, CAP, **options).branches[0][0].release


RULES = {
    "ladder": lambda: rule_of("weighted-ladder"),
    "gaussian": lambda: GAUSSIAN.threshold(CAP),
    "laplace": lambda: calibration.laplace(BUDGET),
    "optimal": lambda: rule_of("optimal"),
    "counts": lambda: make_count_plan(BUDGET, CAP).branches[0][0].release,
    "staircase": lambda: rule_of("weighted-snaps", curve="staircase"),
    "snaps": lambda: rule_of("weighted-snaps"),
    "L1 snaps": lambda: rule_of("greedy-snaps"),
}


@pytest.mark.parametrize(
    ("rule", "suited", "unsuited", "cause"),
    [
        ("ladder", Uniform(CAP), MAD, "own keys alone"),
        ("snaps", Counting(1), Counting(CAP), "more than 1 in L2 norm"),
        ("laplace", Greedy(1, 5), MAD, "changes_few_weights"),
        ("optimal", Counting(CAP), Policy(CAP, 4.0), "changes_few_weights"),
        ("counts", Counting(CAP), Uneven(CAP), "changes_few_weights"),
        ("staircase", Uniform(CAP), MAD, "changes_few_weights"),
        ("L1 snaps", Greedy(1, 5), Uniform(CAP), "L1 norm"),
        ("L1 snaps", Uniform(1), Policy(1, 4.0), "L1 norm"),
        ("gaussian", MAD, BIASED_MAD, "novel_weight=1.414"),
        ("gaussian", Uneven(1), Uneven(CAP), "novel_weight=1.414"),
    ],
)
def test_a_rule_is_refused_without_the_bound_that_it_assumes(rule, suited, unsuited, cause):
    release = RULES[rule]()
    assert Round(suited, release).cost.delta <= BUDGET.delta
    with pytest.raises(ValueError, match=cause):
        Round(unsuited, release)


def test_the_threshold_that_is_asked_for_covers_uneven_weights():
    def failure(rule):
        return 1 - math.prod(ndtr((rule.threshold - weight) / rule.sigma) for weight in (0.8, 0.6))

    refused, raised = GAUSSIAN.threshold(CAP), GAUSSIAN.threshold(CAP, math.sqrt(CAP))
    assert failure(refused) > refused.cost(CAP).delta
    assert failure(raised) <= Round(Uneven(CAP), raised).cost.delta
