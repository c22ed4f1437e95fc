"""What a caller asked for, checked. The transforms, the in-memory call and the command all start here."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from beam_partition.arguments import as_choice, as_integer, as_seed
from beam_partition.engine.public_arguments import Reading
from beam_partition.inputs.key_sets import KeySets
from beam_partition.inputs.row_format import RowFormat
from beam_partition.privacy.accounting import MARGIN
from beam_partition.privacy.budgets.kinds import Budget
from beam_partition.privacy.budgets.shares import BudgetArgument, Share, requested_budget
from beam_partition.strategies.catalog import CURVES, make_count_plan, make_plan
from beam_partition.strategies.counts.summary import Noise, Summary, as_published
from beam_partition.strategies.plan import Plan
from beam_partition.strategies.releases import NoisyCount
from beam_partition.strategies.reports.describe import report_of
from beam_partition.strategies.reports.report import Report

MAX_SHARDS = 1 << 22  # A round figure: eight times the full shards of the largest input that is allowed.

# The share of the budget that decides which windows get a list of known keys. A round figure.
GATE_SHARE = 0.1
ONE_KEY_EACH = (
    "each user counts toward only one key, picked at random, so counts are far too low if users have "
    "several. You probably want {auto}. If each user has one key, give {one_pass} to silence this warning"
)


def as_num_shards(num_shards: object) -> int | None:
    """The argument `num_shards`, checked."""
    return None if num_shards is None else as_integer("num_shards", num_shards, 1, MAX_SHARDS)


@dataclass(frozen=True)
class Selection:
    """A plan, with the caller's other arguments that running and reporting it need."""

    plan: Plan
    share: Share | None  # Of a total, to be spent when the selection runs.
    options: dict[str, Any]  # For the report.
    num_shards: int | None
    insecure_seed: int | None
    noises: tuple[Noise, ...] = ()  # The widest that each branch may put on counts, if there are any.
    # For known keys that have no windows of their own: a plan that releases one key if a window has enough
    # users. `plan` then has the rest of the budget `total`. See docs/proofs/follow-up.md, "Known keys".
    gate: Plan | None = None
    total: Budget | None = None

    @classmethod
    def of_keys(
        cls,
        epsilon: float | None,
        delta: float | None,
        budget: BudgetArgument,
        *,
        strategy: str = "auto",
        max_partitions_per_user: int | None = None,
        rounds: int | None = None,
        min_users: int = 1,
        curve: str = "continuous",
        has_known_keys: bool = False,
        is_gated: bool = False,
        key_sets: KeySets | None = None,
        estimate_coverage: bool = False,
        num_shards: int | None = None,
        insecure_seed: int | None = None,
    ) -> Selection:
        """From the arguments of `SelectPartitions`, which explains them."""
        total, curve = requested_budget(epsilon, delta, budget), as_choice("curve", curve, CURVES)
        gate, rest = _gate_and_rest(total, is_gated)
        plan = make_plan(
            rest,
            strategy,
            max_partitions_per_user,
            rounds=rounds,
            min_users=min_users,
            curve=curve,
            has_known_keys=has_known_keys,
            estimate_coverage=estimate_coverage,
            is_one_period=_is_one_period(budget),
        )
        plan = _with_parents(plan, key_sets)
        options = {"rounds": max(map(len, plan.branches)), "min_users": int(min_users), "curve": curve}
        options |= {"known_keys": has_known_keys, "estimate_coverage": bool(estimate_coverage)}
        num_shards, seed = as_num_shards(num_shards), as_seed(insecure_seed)
        return cls(plan, share_of(budget), options, num_shards, seed, (), gate, total)

    @classmethod
    def of_counts(
        cls,
        epsilon: float | None,
        delta: float | None,
        budget: BudgetArgument,
        *,
        strategy: str | None = None,
        max_partitions_per_user: int | None = None,
        count_share: float | None = None,
        rounds: int | None = None,
        min_users: int = 1,
        has_known_keys: bool = False,
        is_gated: bool = False,
        key_sets: KeySets | None = None,
        estimate_coverage: bool = False,
        num_shards: int | None = None,
        insecure_seed: int | None = None,
    ) -> Selection:
        """From the arguments of `CountPartitions`, which explains them."""
        total = requested_budget(epsilon, delta, budget)
        gate, rest = _gate_and_rest(total, is_gated)
        plan = make_count_plan(
            rest,
            max_partitions_per_user,
            min_users,
            strategy=("auto" if key_sets else "one-pass") if strategy is None else strategy,
            rounds=rounds,
            count_share=count_share,
            has_known_keys=has_known_keys,
            estimate_coverage=estimate_coverage,
            is_one_period=_is_one_period(budget),
        )
        plan = _with_parents(plan, key_sets)
        if plan.follow_up:
            noises = tuple(plan.follow_up.noises())
        else:
            rule = plan.branches[0][0].release
            assert isinstance(rule, NoisyCount)
            noises = (as_published(rule.noise, key_sets.most_parents if key_sets else 0),)
        options = {
            "min_users": int(min_users),
            "known_keys": has_known_keys,
            "estimate_coverage": bool(estimate_coverage),
            "max_error": max(noise.max_error for noise in noises),
            "error_95": max(noise.error_bound(0.95) for noise in noises),
            "error_deviation": max(noise.standard_deviation for noise in noises),
        }
        num_shards, seed = as_num_shards(num_shards), as_seed(insecure_seed)
        return cls(plan, share_of(budget), options, num_shards, seed, noises, gate, total)

    @property
    def is_counted(self) -> bool:
        return bool(self.noises)

    def summary_of(self, released: int) -> Summary:
        """The summary of counts whose plan has no follow-up, and so has asked nothing more of the data."""
        only = self.plan.branches[0][0]
        assert isinstance(only.release, NoisyCount)
        return Summary(
            released,
            count_cap=self.plan.max_partitions_per_user,
            noise=self.noises[0],
            least_users=0 if self.plan.has_known_keys else only.floor + 1,
            threshold=only.release.noise.threshold + only.floor,
        )

    def report(self, input_parameters: dict[str, Any], transform: str | None = None) -> Report:
        """What `explain()` gives. `input_parameters` say how rows are read, and must have `per_window`."""
        return report_of(
            transform or ("CountPartitions" if self.is_counted else "SelectPartitions"),
            self.plan,
            self.options | input_parameters | ({"window_gate_share": GATE_SHARE} if self.gate else {}),
            total=self.total if self.gate else None,
            share=self.share,
            seeded=self.insecure_seed is not None,
            per_window=input_parameters["per_window"],
        )


def checked_call(
    epsilon: float | None, delta: float | None, arguments: Mapping[str, Any]
) -> tuple[RowFormat, Callable[..., Selection]]:
    """How a public function or transform reads its rows, and a function that makes its Selection.

    `arguments` are all those of `Selecting` or of `Counting`, and perhaps more. The function takes
    `has_known_keys` and `is_gated`, since a transform may learn those only from its inputs.
    """
    row_format = row_format_of(arguments)
    make = Selection.of_counts if "count_share" in arguments else Selection.of_keys
    own = {name: arguments[name] for name in inspect.signature(make).parameters if name in arguments}
    return row_format, partial(make, epsilon, delta, **own, key_sets=row_format.key.sets)


def row_format_of(arguments: Mapping[str, Any]) -> RowFormat:
    """From all the arguments of `Reading`, and perhaps more."""
    return RowFormat.of(**{name: arguments[name] for name in Reading.__annotations__})


def counts_one_key_each(strategy: str | None, cap: int | None, key_sets: KeySets | None) -> bool:
    """Whether a caller has left out all of these arguments, and so gets one-pass counts with a cap of 1."""
    return strategy is None and cap is None and key_sets is None


def warn_if_default_counts(strategy: str | None, cap: int | None, key_sets: KeySets | None) -> None:
    """Warns the caller of a public function or class, if `counts_one_key_each`."""
    if counts_one_key_each(strategy, cap, key_sets):
        message = ONE_KEY_EACH.format(auto='strategy="auto"', one_pass='strategy="one-pass"')
        warnings.warn(message, UserWarning, stacklevel=4)  # Past that function, and `takes`.


def _with_parents(plan: Plan, key_sets: KeySets | None) -> Plan:
    """The plan in which a released key brings its parents. That costs nothing (docs/proofs/key-sets.md)."""
    if not (key_sets and key_sets.most_parents):
        return plan
    follow_up = plan.follow_up and replace(plan.follow_up, most_parents=key_sets.most_parents)
    return replace(plan, groupings=key_sets.groupings, follow_up=follow_up)


def _gate_and_rest(total: Budget, is_gated: bool) -> tuple[Plan | None, Budget]:
    if not is_gated:
        return None, total
    return make_plan(total.share(GATE_SHARE), "optimal", 1), total.share((1 - GATE_SHARE) * MARGIN)


def _is_one_period(budget: object) -> bool:
    return isinstance(budget, Share) and (budget.periods or 1) > 1


def share_of(budget: object) -> Share | None:
    """The argument `budget` if it is a share or a period of a total, and otherwise None."""
    return budget if isinstance(budget, Share) else None
