"""The audit at real deltas passes, and catches each fault that is put in on purpose."""

from dataclasses import replace

import numpy as np
import pytest

from beam_partition.audit.rare_events import audit_rare_events
from beam_partition.cli.main import main
from beam_partition.kernels import weights
from beam_partition.kernels.bands import Bands
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.curves.ladder import SnapsLadder
from beam_partition.strategies.auto import accumulation
from beam_partition.strategies.auto.accumulation import Accumulate
from beam_partition.strategies.catalog import make_plan
from beam_partition.strategies.weightings import Scheduled, Steered

pytestmark = pytest.mark.slow

DELTAS = pytest.mark.parametrize("delta", [1e-5, 1e-10])


def plan_of(name, delta=1e-5, **options):
    """The plan of `weighted-ladder`, or auto's with only its last "scheduled" or "accumulating" branch."""
    if name == "weighted-ladder":
        return make_plan(DpBudget(1, delta), name, 16, **options)
    plan = make_plan(DpBudget(1, delta), "auto", 16, **options)
    kind = Steered if name == "accumulating" else Scheduled
    return replace(
        plan, branches=tuple(each for each in plan.branches if type(each[0].weighting) is kind)[-1:]
    )


def shares(plan):
    """The share that each check sees in use, by the first word of its name."""
    return {check.name.split()[0]: check.share for check in audit_rare_events(plan, 20_000, 0.999, seed=0)}


@DELTAS
@pytest.mark.parametrize("min_users", [1, 4])
@pytest.mark.parametrize("name", ["weighted-ladder", "scheduled", "accumulating"])
def test_all_pass_and_the_checks_have_power(name, min_users, delta):
    assert all(0.02 < share <= 1 for share in shares(plan_of(name, delta, min_users=min_users)).values())


@DELTAS
@pytest.mark.parametrize("name", ["weighted-ladder", "scheduled"])
def test_adding_the_rungs_chances_is_caught(monkeypatch, name, delta):
    def added(self, sums):
        total = np.minimum(
            sum(c(y / step) for step, c, y in zip(self.steps, self.curves, sums, strict=True)), 1
        )
        return total, 1 - total

    plan = plan_of(name, delta)
    monkeypatch.setattr(SnapsLadder, "chances", added)
    assert shares(plan)["exact"] > 2


@DELTAS
@pytest.mark.parametrize("name", ["weighted-ladder", "scheduled"])
def test_a_missing_clip_is_caught(monkeypatch, name, delta):
    clipped = Bands.clipped_sums
    monkeypatch.setattr(Bands, "clipped_sums", lambda self, edge: clipped(self, weights.UNIT))
    assert shares(plan_of(name, delta))["exact"] > 100


def test_a_budget_spent_again_in_each_round_is_caught(monkeypatch):
    even = weights.even_weights
    monkeypatch.setattr(
        weights, "even_weights", lambda sizes, parts: even(sizes, 0 * parts + weights.WHOLE_BUDGET)
    )
    assert shares(plan_of("scheduled"))["exact"] > 2


@DELTAS
def test_a_threshold_lower_than_the_accounted_one_is_caught(monkeypatch, delta):
    apply = Accumulate.apply
    monkeypatch.setattr(
        Accumulate, "apply", lambda rule, *rest: apply(replace(rule, threshold=0.95 * rule.threshold), *rest)
    )
    assert shares(plan_of("accumulating", delta))["novel"] > 1


@pytest.mark.parametrize("min_users", [1, 4])
def test_no_noise_for_a_key_of_weight_0_is_caught(monkeypatch, min_users):
    observed = accumulation.observed
    monkeypatch.setattr(
        accumulation, "observed", lambda found, sigma, noise: observed(found, sigma, noise * (found > 0))
    )
    assert shares(plan_of("accumulating", min_users=min_users))["replayed"] == np.inf


def test_large_users_at_full_weight_are_caught(monkeypatch):
    plan = plan_of("accumulating")
    monkeypatch.setattr(Steered, "norms", lambda self, sizes: np.full(np.shape(sizes), weights.FULL_NORM))
    assert shares(plan)["replayed"] > 1.05


def test_the_command_fails_on_a_rare_leak(monkeypatch, capsys):
    words = ["audit", "--strategy=weighted-ladder", "--trials=100", "--seed=0", "--rare-delta=1e-9"]
    assert main(words) == 0
    clipped = Bands.clipped_sums
    monkeypatch.setattr(Bands, "clipped_sums", lambda self, edge: clipped(self, edge * 4))
    assert main(words) == 1
    assert "LEAKS" in capsys.readouterr().out.split("Rare events at delta 1e-09")[-1]
