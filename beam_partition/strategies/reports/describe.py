"""From a plan to its report."""

from __future__ import annotations

import dataclasses
import decimal
import json
import math
from typing import Any

from beam_partition.plurals import several
from beam_partition.privacy.accounting import Cost, GaussianCost
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, ZcdpBudget
from beam_partition.privacy.budgets.shares import Share
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.strategies.auto.survey import Survey
from beam_partition.strategies.counts.follow_up import CountedAfter, FollowUp
from beam_partition.strategies.plan import Plan, Round
from beam_partition.strategies.reports.report import Report

_SEEDED = "NOT PRIVATE: insecure_seed fixes every random draw. Without it, the guarantee would be:"
_PER_WINDOW = (
    "This holds for each time window separately: for a user with rows in n windows, the budget is "
    "spent n times."
)
_KNOWN_KEYS = "Known keys get no protection: they must be public."
_ONCE_BY_LEDGER = "No period may be released twice, and a ledger refuses a run that would do so."
_ONCE_ON_TRUST = (
    "No period may be released twice. There is no ledger, so whoever starts the runs must see to that."
)
_SURVEY = "measure, with noise, how many keys users hold and how popular keys are, to pick a method"


def report_of(
    transform: str,
    plan: Plan,
    parameters: dict[str, Any],
    *,
    total: Budget | None = None,
    share: Share | None = None,
    seeded: bool = False,
    per_window: bool = False,
) -> Report:
    """The report of a transform with this plan. `parameters` are its arguments, and must be public.

    `total` is the transform's budget, if the plan has only a part of it.
    """
    whole = total or plan.budget
    sentences = [_SEEDED] if seeded else []
    budget = _fields(whole)
    if share:
        budget |= {"share": share.fraction, "shared_total": _fields(share.source.total)}
        budget |= {"ledger": True} if share.source.ledger else {}
    if share and share.periods:
        budget |= {"period": share.period, "periods": share.periods}
        sentences += [
            _guarantee(share.source.total, f"The whole series of {several(share.periods, 'period')}"),
            f"This run is period {share.period}, which spends {share.fraction:.4g} of that budget.",
            _ONCE_BY_LEDGER if share.source.ledger else _ONCE_ON_TRUST,
        ]
    else:
        sentences += [
            _guarantee(whole, "The output"),
            "These numbers are the privacy budget. Every run spends this budget again, so repeated runs "
            "reveal more.",
        ]
    if share and not share.periods:
        shared = _name(share.source.total) + _as_epsilon(share.source.total, ", and so ")
        each = (
            "in each window alone, since this share is spent again in every window"
            if per_window
            else "if no share is spent in several windows"
        )
        sentences.append(
            f"This is {share.fraction:.4g} of a shared budget. "
            f"All of its shares together give {shared}, {each}."
        )
        sentences += ["A ledger file records the shares that have been spent."] * bool(share.source.ledger)
    if per_window:
        sentences.append(_PER_WINDOW)
    if plan.has_known_keys:
        sentences.append(_KNOWN_KEYS)
    parameters = {
        "strategy": plan.strategy,
        "max_partitions_per_user": plan.max_partitions_per_user,
        **parameters,
        "composition": "joint" if plan.epsilon_shares is None else f"added up: {list(plan.epsilon_shares)}",
    }
    return Report(
        transform,
        not seeded,
        " ".join(sentences),
        parameters,
        budget,
        _survey(plan.survey) if plan.survey else None,
        [[_round(each) for each in branch] for branch in plan.branches],
        follow_up=_follow_up(plan.follow_up) if plan.follow_up else None,
    )


def report_of_stream(
    transform: str, plan: Plan, parameters: dict[str, Any], has_ledger: bool, seeded: bool
) -> Report:
    """The report of a plan that has a round for each period. `parameters` must have `known_keys`."""
    subject = f"The output of all {several(len(plan.branches[0]), 'period')}, with the period of each key,"
    sentences = [_SEEDED] * seeded
    sentences += [_guarantee(plan.budget, subject), _ONCE_BY_LEDGER if has_ledger else _ONCE_ON_TRUST]
    sentences += [_KNOWN_KEYS] * parameters["known_keys"]
    return dataclasses.replace(
        report_of(transform, plan, parameters, seeded=seeded), guarantee=" ".join(sentences)
    )


def _name(budget: Budget) -> str:
    if isinstance(budget, DpBudget):
        return f"({budget.epsilon:.12g}, {budget.delta:.12g})-differential privacy"
    if isinstance(budget, ZcdpBudget):
        return (
            f"{budget.delta:.6g}-approximate {budget.rho:.6g}-zero-concentrated differential privacy (zCDP)"
        )
    pair = f"({budget.alpha:.6g}, {budget.epsilon:.6g})"
    return f"{budget.delta:.6g}-approximate {pair}-Rényi differential privacy"


def _guarantee(budget: Budget, subject: str) -> str:
    if isinstance(budget, DpBudget):
        effect = (
            f"changes the chance of any result by a factor of at most {math.exp(budget.epsilon):.4g} "
            "(e to the power epsilon)"
        )
    elif isinstance(budget, ZcdpBudget):
        effect = f"moves the output by a Rényi divergence of at most {budget.rho:.4g} times its order"
    else:
        effect = f"moves the output by a Rényi divergence of at most {budget.epsilon:.4g}"
    return (
        f"{subject} has user-level {_name(budget)}: adding or removing one user, with all of their rows, "
        f"{effect}, apart from a chance of {budget.delta:.4g} (delta)"
        f"{_as_epsilon(budget, '. It therefore has ')}."
    )


def _as_epsilon(budget: Budget, opening: str) -> str:
    """The (epsilon, delta) that a Rényi or zCDP budget gives at twice its delta, after `opening`."""
    if isinstance(budget, DpBudget) or getattr(budget, "alpha", None) == math.inf:
        return ""
    epsilon, delta = (_rounded_up(each) for each in (dp_epsilon(budget, 2 * budget.delta), 2 * budget.delta))
    return f"{opening}({epsilon:g}, {delta:g})-differential privacy"


def _rounded_up(number: float) -> float:
    """To three digits."""
    return float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(repr(float(number))))


def _survey(survey: Survey) -> dict[str, Any]:
    return {"summary": _SURVEY, "epsilon": survey.epsilon, "epsilon_by_branch": survey.epsilon_by_branch}


def _round(each: Round) -> dict[str, Any]:
    return {
        "weighting": {"summary": each.weighting.summary, **_fields(each.weighting)},
        "release": {"summary": each.release.summary, **_fields(each.release)},
        "floor": each.floor,
        "cost": _cost(each.cost),
    }


def _follow_up(follow_up: FollowUp) -> dict[str, Any]:
    """The counts' settings are by branch. A branch that publishes counts by itself has None."""
    after = [each if isinstance(each, CountedAfter) else None for each in follow_up.counts]
    return {
        "count_cap": follow_up.cap,
        "count_cap_epsilon": follow_up.cap_epsilon,
        "count_shares": [each and each.share for each in after],
        "count_sigmas": [each and each.sigma for each in after],
        "coverage_epsilon": follow_up.coverage_epsilon,
    }


def _cost(cost: Cost) -> dict[str, Any]:
    return {"kind": "gaussian" if isinstance(cost, GaussianCost) else "renyi", **_fields(cost)}


def _fields(value: Any) -> dict[str, Any]:
    """The numbers of a dataclass and of those within it, without their probability tables."""
    flat: dict[str, Any] = {}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        if not field.repr or item is None:
            continue
        if dataclasses.is_dataclass(item):
            flat |= _fields(item)
        elif isinstance(item, tuple):
            flat[field.name] = json.loads(json.dumps(item))
        elif item == math.inf:
            flat[field.name] = "infinity"
        else:
            flat[field.name] = item.item() if hasattr(item, "item") else item
    return flat
