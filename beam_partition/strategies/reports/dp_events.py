"""A report's cost in the terms of Google's dp_accounting (docs/proofs/rounds.md, "dp_accounting")."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from beam_partition.arguments import as_integer
from beam_partition.privacy.budgets.kinds import RenyiBudget, ZcdpBudget
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.strategies.reports.contents import ReportContents

# Pure DP bounds the divergence of order alpha by epsilon, and by alpha * epsilon^2 / 2. An event holds only
# one of the two. Past this epsilon the first is lower at the orders that matter, from 10 up.
_CONSTANT_IS_TIGHTER = 0.2


def event_of(report: ReportContents, accountant: Any, windows: int | None) -> tuple[Any, float]:
    """See `Report.dp_event`."""
    try:
        import dp_accounting
    except ImportError as error:
        raise ImportError("dp_event() needs dp_accounting: pip install dp-accounting") from error
    if not report.private:
        return dp_accounting.NonPrivateDpEvent(), 0.0
    if windows is None and report.parameters.get("per_window"):
        raise ValueError(
            "with per_window=True each window spends the budget: give windows, the most windows in which "
            "one user can have rows"
        )
    times = 1 if windows is None else as_integer("windows", windows, 1, 10**9)
    relation = dp_accounting.NeighboringRelation.ADD_OR_REMOVE_ONE
    if accountant is not None and accountant.neighboring_relation != relation:
        raise ValueError(
            "the guarantee is for adding or removing a user, but the accountant's relation is "
            f"{accountant.neighboring_relation.name}"
        )
    for event, delta in _events(report, dp_accounting):
        if accountant is None or accountant.supports(event):
            return event if times == 1 else dp_accounting.SelfComposedDpEvent(event, times), delta * times
    raise ValueError(
        f"this {type(accountant).__name__} takes none of the events that describe the guarantee: "
        "use a PLDAccountant or an RdpAccountant"
    )


def _events(report: ReportContents, library: Any) -> Iterator[tuple[Any, float]]:
    """Events that cost at least as much as the plan, each with its delta. The tightest comes first."""
    assert report.budget
    budget, costs = report.budget, [each["cost"] for each in report.branches[0]]
    has_other_steps = report.survey or report.follow_up or report.parameters.get("window_gate_share")
    is_only_rounds = not has_other_steps and report.parameters["composition"] == "joint"
    if is_only_rounds and all(cost["kind"] == "gaussian" and not cost.get("distortion") for cost in costs):
        sigma = sum(cost["sigma"] ** -2 for cost in costs) ** -0.5
        yield library.GaussianDpEvent(sigma), sum(cost["delta"] for cost in costs)
    epsilon, delta = budget.get("epsilon", math.inf), budget["delta"]
    if "rho" in budget:
        yield library.ZCDpEvent(budget["rho"]), delta
        epsilon, delta = dp_epsilon(ZcdpBudget(budget["rho"], delta), 2 * delta), 2 * delta
    elif budget.get("alpha", "infinity") != "infinity":
        epsilon, delta = dp_epsilon(RenyiBudget(budget["alpha"], epsilon, delta), 2 * delta), 2 * delta
    if epsilon == 0:
        yield library.NoOpDpEvent(), delta
    # This event's privacy loss is that of randomised response, the worst of all mechanisms with this epsilon.
    yield library.dp_event.DiscreteLaplaceDpEvent(epsilon, 1), delta
    rho, xi = (0.0, epsilon) if epsilon > _CONSTANT_IS_TIGHTER else (epsilon**2 / 2, 0.0)
    yield library.ZCDpEvent(rho, xi), delta
