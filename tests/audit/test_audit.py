"""The audit passes every strategy, and each fault that is put in on purpose is caught."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from beam_partition import STRATEGIES
from beam_partition.audit.attack import audit, claim_of
from beam_partition.audit.confidence import epsilon_at_least
from beam_partition.audit.neighbours import Neighbours
from beam_partition.audit.rare_events import audit_follow_up
from beam_partition.cli.main import main
from beam_partition.kernels import weights
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.strategies.auto import survey
from beam_partition.strategies.auto.user_sizes import Sizes
from beam_partition.strategies.catalog import make_count_plan, make_plan
from beam_partition.strategies.counts import counting, coverage, follow_up
from beam_partition.strategies.counts.counting import GaussianCount
from beam_partition.strategies.releases import CoinFlip, GaussianThreshold, KeyState, NoisyCount
from tests.builders import ids

pytestmark = pytest.mark.slow

BUDGET = DpBudget(1, 0.05)
CAP = 8


def audited_epsilon(plan, trials=2_000):
    return audit(plan, trials, confidence=0.999, seed=0).epsilon


def plan_of(strategy, cap=CAP):
    if strategy == "accumulating":
        plan = make_plan(BUDGET, "auto", cap)
        return replace(plan, branches=plan.branches[-1:])
    return make_plan(BUDGET, strategy, cap)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_passes(strategy):
    assert 0.05 < audited_epsilon(plan_of(strategy)) <= BUDGET.epsilon


@pytest.mark.parametrize(
    "plan",
    [
        lambda: make_plan(BUDGET, "auto", CAP, rounds=2),
        lambda: make_plan(BUDGET, "weighted-gaussian", CAP, min_users=4),
        lambda: make_plan(BUDGET, "sips-snaps", CAP, min_users=4),
        lambda: make_count_plan(BUDGET, 2, min_users=3),
    ],
    ids=["two rounds", "floor", "floor under snaps", "counts"],
)
def test_options_pass(plan):
    assert 0.05 < audited_epsilon(plan()) <= BUDGET.epsilon


@pytest.mark.parametrize(
    "strategy", ["accumulating", "optimal", "weighted-gaussian", "mad2r-gaussian", "policy-gaussian"]
)
def test_no_cap_is_caught(monkeypatch, strategy):
    monkeypatch.setattr(Block, "sample_marks", lambda self, cap, secret: None)
    assert audited_epsilon(plan_of(strategy)) > BUDGET.epsilon


@pytest.mark.parametrize("strategy", ["accumulating", "weighted-gaussian", "weighted-snaps", "sips-snaps"])
def test_no_normalising_is_caught(monkeypatch, strategy):
    top, cap = (weights.TOP_LEVEL, 40) if strategy == "accumulating" else (1, CAP)
    monkeypatch.setattr(
        weights, "normalising_factors", lambda norms: np.full(len(norms), weights.UNIT // top)
    )
    assert audited_epsilon(plan_of(strategy, cap), 6_000) > BUDGET.epsilon


@pytest.mark.parametrize(
    "strategy", ["accumulating", "weighted-gaussian", "mad2r-gaussian", "greedy-laplace"]
)
def test_half_the_noise_is_caught(monkeypatch, strategy):
    for draw in (Secret.gaussian, Secret.laplace):
        monkeypatch.setattr(Secret, draw.__name__, lambda self, ids, draw=draw: draw(self, ids) / 2)
    assert audited_epsilon(plan_of(strategy), 10_000) > BUDGET.epsilon


@pytest.mark.parametrize("strategy", ["auto", "greedy-snaps"])
def test_a_draw_made_twice_is_caught(monkeypatch, strategy):
    once = CoinFlip.apply

    def twice(self, state, weights, secret):
        return once(self, once(self, state, weights, secret), weights, secret.derive("retry"))

    monkeypatch.setattr(CoinFlip, "apply", twice)
    assert audited_epsilon(make_plan(BUDGET, strategy, 1), 10_000) > BUDGET.epsilon


def levels_depend_on_noise_alone(rule):
    """Whether a key of weight 0 steers users as one of almost no weight does. No audit has this power."""
    state, secret = KeyState.start(ids(range(5_000), 0)), Secret.draw(0)
    absent, faint = (rule.apply(state, np.full(5_000, weight), secret) for weight in (0.0, 1e-12))
    return (
        np.array_equal(absent.levels[~faint.released], faint.levels[~faint.released])
        and np.ptp(absent.levels) > 0
    )


def test_no_noise_for_keys_of_weight_0_is_caught(monkeypatch):
    rule = make_plan(DpBudget(1, 1e-5), "mad2r-snaps").branches[0][0].release
    assert levels_depend_on_noise_alone(rule)
    apply, gaussian = GaussianThreshold.apply, Secret.gaussian

    def without_noise_at_0(self, state, weights, secret):
        monkeypatch.setattr(Secret, "gaussian", lambda self, ids: gaussian(self, ids) * (weights > 0))
        return apply(self, state, weights, secret)

    monkeypatch.setattr(GaussianThreshold, "apply", without_noise_at_0)
    assert not levels_depend_on_noise_alone(rule)


def test_the_bound_is_near_the_truth_and_below_it():
    rng = np.random.default_rng(0)
    first, second = (rng.random(100_000) < chance for chance in (0.1, 0.1 * np.e + 0.05))
    assert 0.85 < epsilon_at_least(first.astype(int), second.astype(int), 0.05, 1e-4) <= 1


def test_the_command_reports_and_fails_on_a_leak(monkeypatch, capsys):
    words = ["audit", "--strategy", "weighted-gaussian", "--trials", "2000", "--seed", "0"]
    assert main(words) == 0
    assert "passes" in capsys.readouterr().out
    monkeypatch.setattr(Block, "sample_marks", lambda self, cap, secret: None)
    assert main(words) == 1
    assert "LEAKS" in capsys.readouterr().out


@functools.cache
def count_plan(strategy="auto", cap=None, **options):
    if strategy == "auto":
        options["rounds"] = 4
    return make_count_plan(BUDGET, cap, strategy=strategy, **options)


def only_rule(plan, name):
    """The plan with only its first branch that has a release rule of this name."""
    n = [type(branch[0].release).__name__ for branch in plan.branches].index(name)
    kept = replace(plan.follow_up, counts=plan.follow_up.counts[n : n + 1])
    return replace(plan, branches=plan.branches[n : n + 1], follow_up=kept)


def share_of(check):
    """The share of its allowance that one check of auto's follow-up sees in use."""
    plan = count_plan(estimate_coverage=True)
    one_part = plan.follow_up
    if check == "counts":
        one_part = replace(one_part, cap_epsilon=0.0, coverage_epsilon=0.0)
    elif check == "cap":
        one_part = replace(one_part, counts=one_part.counts[-1:], coverage_epsilon=0.0)
    else:
        one_part = replace(one_part, counts=(), cap_epsilon=0.0)
    return audit_follow_up(replace(plan, follow_up=one_part), 0.999, seed=0)[-1].share


def test_keys_and_counts_together_pass():
    assert 0.05 < audited_epsilon(count_plan(), 1_000) <= BUDGET.epsilon


@pytest.mark.parametrize("check", ["counts", "cap", "coverage"])
def test_the_follow_up_passes_and_its_checks_have_power(check):
    assert 0.8 < share_of(check) <= 1


def test_counts_without_the_l2_cap_are_caught(monkeypatch):
    monkeypatch.setattr(weights, "capped_counts", lambda block, cap: weights.counts(block))
    assert audited_epsilon(only_rule(count_plan(count_share=0.9), "Accumulate"), 100) > BUDGET.epsilon
    assert share_of("counts") > 50


def test_half_the_noise_on_counts_is_caught(monkeypatch):
    draw = counting.discrete_gaussian
    monkeypatch.setattr(counting, "discrete_gaussian", lambda *arguments: draw(*arguments) // 2)
    assert share_of("counts") > 3


@pytest.mark.parametrize(("strategy", "rule"), [("auto", GaussianCount), ("one-pass", NoisyCount)])
def test_no_noise_on_known_keys_that_nobody_holds_is_caught(monkeypatch, strategy, rule):
    plan, decide = count_plan(strategy, 1, has_known_keys=True), rule.decide
    plan = only_rule(plan, "Accumulate") if plan.follow_up else plan
    assert audited_epsilon(plan, 500) <= BUDGET.epsilon

    def without_noise_at_0(self, state, totals, secret):
        state = decide(self, state, totals, secret)
        return replace(state, memory={"value": state.memory["value"] * (totals.exact > 0)})

    monkeypatch.setattr(rule, "decide", without_noise_at_0)
    assert audited_epsilon(plan, 500) > BUDGET.epsilon
    assert strategy != "auto" or share_of("counts") > 3


def test_a_cap_chosen_from_exact_sizes_is_caught(monkeypatch):
    summarise, from_histogram = follow_up.FollowUp.summarise, Sizes.from_histogram

    def peeking(self, tally, branch, secret):
        monkeypatch.setattr(Sizes, "from_histogram", lambda _, scale: from_histogram(tally.users, scale))
        return summarise(self, tally, branch, secret)

    monkeypatch.setattr(follow_up.FollowUp, "summarise", peeking)
    assert share_of("cap") == np.inf


@pytest.mark.parametrize(("check", "module"), [("cap", follow_up), ("coverage", coverage)])
def test_too_little_noise_on_a_question_is_caught(monkeypatch, check, module):
    monkeypatch.setattr(module, "noisy", lambda exact, eps, secret: survey.noisy(exact, 2 * eps, secret))
    assert 1.5 < share_of(check) < 2
    monkeypatch.setattr(module, "noisy", lambda exact, eps, secret: np.array(exact) / weights.UNIT)
    assert share_of(check) == np.inf


def test_an_offset_does_not_pass_for_noise(monkeypatch):
    monkeypatch.setattr(counting, "discrete_gaussian", lambda ids, scale, _: np.full(len(ids), 2 * scale))
    monkeypatch.setattr(follow_up, "noisy", lambda exact, eps, _: np.array(exact) / weights.UNIT + 2 / eps)
    assert share_of("counts") > 50 and share_of("cap") == np.inf


def test_noise_shared_by_the_cap_and_the_coverage_is_caught(monkeypatch):
    derive, shared = Secret.derive, {("count cap",): ("coverage", "sizes")}
    monkeypatch.setattr(Secret, "derive", lambda self, *labels: derive(self, *shared.get(labels, labels)))
    *apart, together = audit_follow_up(count_plan(estimate_coverage=True), 0.999, seed=0)
    assert all(check.passes for check in apart) and together.share == np.inf


def test_coverage_without_its_limit_on_a_user_is_caught(monkeypatch):
    tally = coverage.tally

    def unlimited(sizes, covered):
        sums = tally(sizes, covered)
        sums[3:] = sums[1:3] * weights.UNIT
        return sums

    monkeypatch.setattr(coverage, "tally", unlimited)
    assert share_of("coverage") > 100


def test_a_zcdp_plan_is_judged_at_the_budget_that_it_converts_to(monkeypatch, capsys):
    words = ["audit", "--strategy=weighted-gaussian", "--rho=0.2", "--trials=1000", "--seed=0"]
    epsilon, delta = claim_of(ZcdpBudget(0.2, 0.05))
    assert delta == 0.1 and 0.2 < epsilon < 0.2 + 2 * np.sqrt(0.2 * np.log(1 / 0.05))
    assert main(words) == 0
    assert f"epsilon {epsilon:g} and delta 0.1 (from rho 0.2)" in capsys.readouterr().out
    gaussian = Secret.gaussian
    monkeypatch.setattr(Secret, "gaussian", lambda self, ids: gaussian(self, ids) / 8)
    assert main(words) == 1


def test_budgets_that_cannot_be_audited_are_refused(capsys):
    assert main(["audit", "--strategy=weighted-snaps", "--rho=0.2"]) != 0
    assert "cannot keep a zCDP budget" in capsys.readouterr().err
    assert main(["audit", "--epsilon=2", "--rho=0.2"]) != 0
    assert "not allowed with" in capsys.readouterr().err
    with pytest.raises(ValueError, match="budget or a zCDP one"):
        claim_of(RenyiBudget(10, 1, 1e-5))


def test_the_command_fails_on_a_leak_in_the_follow_up(monkeypatch, capsys):
    monkeypatch.setattr(coverage, "noisy", lambda exact, eps, secret: np.array(exact) / weights.UNIT)
    assert (
        main(["audit", "--strategy=count-auto", "--rho=0.2", "--rounds=1", "--trials=100", "--seed=0"]) == 1
    )
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("count-auto")]
    assert [("coverage" in line, "LEAKS" in line) for line in lines] == [(False, False)] * 3 + [
        (True, True)
    ] * 2


def test_a_case_is_described_in_the_singular_or_the_plural():
    assert str(Neighbours(2, 1, together=True)) == "2 keys, each with 1 other user holding them all"
    assert str(Neighbours(2, 1200)) == "2 keys, each with 1,200 other users"
