"""Where the constants of `auto` come from. Only generated data is used.

python -m benchmarks.search --schedules   the ladder's shares of the budget, by round
python -m benchmarks.search --steering    the constants of `Steering`, and what each is worth
python -m benchmarks.search --forecast    the constants by which the survey forecasts each branch
python -m benchmarks.search --constants   what halving or doubling each of the round figures does
"""

from __future__ import annotations

import argparse
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from beam_partition.engine.one_block import histograms_of, run_block, run_branch
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.curves.ladder import ladder_budget_for, renyi_ladder
from beam_partition.strategies import ladders, weightings
from beam_partition.strategies.auto import accumulation, after_survey, survey, user_sizes
from beam_partition.strategies.auto.accumulation import Steering
from beam_partition.strategies.auto.branches import DEFAULT_CAP, DEFAULT_ROUNDS, auto
from beam_partition.strategies.auto.forecast import ForecastModel
from beam_partition.strategies.auto.survey import ExactHistograms
from beam_partition.strategies.plan import Branch, Plan
from beam_partition.strategies.plan_request import PlanRequest
from beam_partition.strategies.weightings import Steered
from benchmarks.datasets import SHAPES, as_block, table, zipf

BUDGET = DpBudget(1, 1e-5)
SCHEDULED_ON = ["long documents", "short documents", "bigrams", "flat popularity"]
STEERED_ON = [  # With the cap that the survey picks.
    ("short documents", BUDGET, 32),
    ("short documents", DpBudget(3, 1e-10), 32),
    ("bigrams", BUDGET, 128),
    ("few heavy users", DpBudget(0.5, 1e-7), 16),
    ("three keys a user", DpBudget(8, 1e-5), 8),
]
ROUND_FIGURES = {
    accumulation: ["_EARLY_CHECKS_UNTIL"],
    after_survey: ["_SURVEY_SHARE", "_ENOUGH_FOR_SURVEY", "_THRESHOLD_SHARE"],
    survey: [
        "_SIZES_EPSILON",
        "_TAIL_EPSILON",
        "_SIZES_EPSILON_FOR_FEW",
        "_TAIL_EPSILON_FOR_FEW",
        "_FEW_USERS_BELOW",
        "_CAP_IS_SURE_FROM",
    ],
    user_sizes: ["TRUSTED_ABOVE", "_FADE_IN", "_ENOUGH_FOR_A_HISTOGRAM", "_MODEL_ERROR"],
    weightings: ["_LEAST_RETURN"],
}
SHARES = ("_EARLY_CHECKS_UNTIL", "_THRESHOLD_SHARE")


def mean_released(branch: Branch, block: Block, seeds: range) -> float:
    return float(np.mean([run_branch(branch, block, Secret.draw(seed)).released.sum() for seed in seeds]))


def plan_for(budget: DpBudget, rounds: int = DEFAULT_ROUNDS, **constants: Any) -> Plan:
    return auto(PlanRequest("auto", budget, DEFAULT_CAP), rounds, **constants)


def schedules() -> None:
    blocks = [as_block(SHAPES[name](0)) for name in SCHEDULED_ON]
    ladder = renyi_ladder(ladder_budget_for(BUDGET), 8 * DEFAULT_CAP)
    others = [
        (0.05, 1),
        (0.3, 1),
        (0.1, 0.4, 1),
        (0.01, 0.04, 0.15, 1),
        tuple(np.geomspace(0.01, 1, 8).round(2)),
    ]
    print("| schedule |", " | ".join(SCHEDULED_ON), "|\n|---|" + "---:|" * len(blocks))
    for schedule in sorted([*ladders.SCHEDULES.values(), *others], key=len):
        branch = ladders.scheduled_rounds(ladder, schedule, DEFAULT_CAP, 0)
        counts = (f"{mean_released(branch, block, range(3)):,.0f}" for block in blocks)
        print(f"| {', '.join(map(str, schedule))} |", " | ".join(counts), "|", flush=True)


def evolved(start: Any, fitness: Callable[[Any, int], float], generations: int, population: int = 14) -> Any:
    """A small evolution strategy on the logarithms of a dataclass's fields. `fitness` also gets a seed."""
    centre, rng = np.log(dataclasses.astuple(start)), np.random.default_rng(0)
    spread = np.full(len(centre), 0.25)
    ranks = np.log(population / 2 + 0.5) - np.log(np.arange(1, population // 2 + 1))

    def at(point: np.ndarray) -> Any:
        return type(start)(*(float(f"{value:.2g}") for value in np.exp(point)))

    for generation in range(generations):
        half = rng.standard_normal((population // 2, len(centre)))
        moves = np.concatenate([half, -half])
        scores = [fitness(at(centre + spread * move), generation) for move in moves]
        best = moves[np.argsort(scores)[::-1][: len(ranks)]]
        centre += spread * np.average(best, axis=0, weights=ranks)
        spread *= np.exp(0.25 * (np.average(best**2, axis=0, weights=ranks) - 1))
        print(f"{np.mean(scores):.4f}", at(centre), flush=True)
    return at(centre)


def steering(generations: int) -> None:
    blocks = {name: as_block(SHAPES[name](0)) for name, _, _ in STEERED_ON}

    def fitness(constants: Steering, seed: int, runs: int = 1) -> float:
        """The mean log of the keys released."""
        counts = []
        for name, budget, cap in STEERED_ON:
            branches = plan_for(budget, steering=constants).branches
            branch = next(
                each
                for each in branches
                if isinstance(each[0].weighting, Steered) and each[0].weighting.cap == cap
            )
            counts.append(mean_released(branch, blocks[name], range(seed, seed + runs)))
        return float(np.log(counts).mean())

    found = evolved(Steering(), fitness, generations)
    whole = fitness(found, 100, 3)
    print(f"{whole - fitness(Steering(), 100, 3):+.1%} against today's. With each constant at next to 0:")
    for name in dataclasses.asdict(found):
        print(
            f"{name}: {fitness(dataclasses.replace(found, **{name: 1e-3}), 100, 3) - whole:+.1%}", flush=True
        )


class Trial(NamedTuple):
    name: str
    budget: DpBudget
    rounds: int
    block: Block
    histograms: ExactHistograms
    released: Callable[[int], float]  # By branch.


def trials(count: int, seed: int = 0) -> Iterator[Trial]:
    """Text and tables of random shapes at random budgets, where some keys come out but not nearly all."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    while count:
        users, size, spread = int(between(300, 40_000)), between(0.8, 300), rng.uniform(0.1, 1.4)
        budget = DpBudget(rng.choice([0.25, 0.5, 1, 1, 3, 8]), rng.choice([1e-5, 1e-5, 1e-9]))
        rounds, groups = int(rng.choice([4, 6, *[12] * 5])), int(rng.choice([1, 1, 4, 15, 40]))
        # A table's keys are about as many as the budget can release, or the branches would not differ.
        keys, columns = users * size**0.6 * budget.epsilon * between(0.01, 0.75) / groups, rng.integers(1, 4)
        if users * size * math.exp(spread**2 / 2) > 500_000 or keys < 3:
            continue
        if is_text := rng.random() < 0.5:
            make = zipf(users, size, spread, rng.uniform(0.6, 1.4), int(between(3_000, 300_000)))
        else:
            values, skew = max(2, round(keys ** (1 / columns))), rng.uniform(0.3, 2.4) / math.sqrt(columns)
            make = table(users, size, spread, [values] * columns, skew, groups)
        block, plan = as_block(make(1_000 + count)), plan_for(budget, rounds)
        released, histograms = _by_branch(plan, block), histograms_of(block)
        if 60 <= released(plan.survey.choose(histograms, Secret.draw(0)).branch) < 0.93 * block.key_count:
            count -= 1
            name = f"{'text' if is_text else 'table'}: {users} users of {size:.0f} rows, spread {spread:.1f}"
            yield Trial(name, budget, rounds, block, histograms, released)


def best_released(trial: Trial) -> float:
    """The keys of the best branch for many users. Caps far from the users' sizes are not tried."""
    chosen = plan_for(trial.budget, trial.rounds).survey
    usual, most = np.quantile(trial.block.sizes, [0.5, 0.995])
    return max(
        trial.released(number)
        for number, profile in enumerate(chosen.at_once + chosen.for_many)
        if not profile.steered or usual <= profile.cap <= max(2, 2.5 * most)
    )


def _runs_for(block: Block) -> int:
    """Small data gets more runs, since its results vary more."""
    return 1 + min(5, 100_000 // len(block.keys))


def _by_branch(plan: Plan, block: Block) -> Callable[[int], float]:
    known: dict[int, float] = {}

    def released(branch: int) -> float:
        if branch not in known:
            known[branch] = mean_released(plan.branches[branch], block, range(_runs_for(block)))
        return known[branch]

    return released


def forecast(generations: int, count: int = 500) -> None:
    cases = list(trials(count))
    plans, bests = [plan_for(case.budget, case.rounds) for case in cases], list(map(best_released, cases))

    def shares(constants: ForecastModel, seed: int) -> np.ndarray:
        """For each case, the keys of the chosen branch as a share of the best one's."""
        surveys = (dataclasses.replace(plan.survey, model=constants) for plan in plans)
        counts = [
            case.released(each.choose(case.histograms, Secret.draw(seed * count + number)).branch)
            for number, (case, each) in enumerate(zip(cases, surveys, strict=True))
        ]
        return np.array(counts) / bests

    def fitness(constants: ForecastModel, seed: int) -> float:
        """One large mistake is worse than many small ones."""
        lost = np.maximum(1 - shares(constants, seed), 0)
        return -float(np.mean(lost + 10 * lost**2))

    for name, constants in (
        ("today", ForecastModel()),
        ("found", evolved(ForecastModel(), fitness, generations)),
    ):
        got = shares(constants, 100)
        print(f"{name}: {got.mean():.3f} of the best, and under 0.8 in {np.mean(got < 0.8):.1%} of runs")


def constants(count: int = 40) -> None:
    cases = list(trials(count, seed=1))

    def mean_log_released() -> float:
        counts = []
        for case in cases:
            plan, runs = plan_for(case.budget, case.rounds), _runs_for(case.block)
            states = (run_block(plan, case.block, Secret.draw(seed)) for seed in range(runs))
            counts.append(np.mean([state.released.sum() for state in states]))
        return float(np.log(np.maximum(counts, 1)).mean())

    in_use = mean_log_released()
    print("| constant | halved | doubled |\n|---|---:|---:|")
    for module, name in ((module, name) for module, names in ROUND_FIGURES.items() for name in names):
        changes = []
        for factor in (0.5, 2):
            value = getattr(module, name)
            # The odds of a share are scaled, so that it stays under 1.
            varied = value * factor / (1 + value * (factor - 1)) if name in SHARES else value * factor
            with mock.patch.object(module, name, varied):
                changes.append(f"{math.expm1(mean_log_released() - in_use):+.1%}")
        print(f"| {name} |", " | ".join(changes), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("--schedules", "--steering", "--forecast", "--constants"):
        parser.add_argument(name, action="store_true")
    parser.add_argument("--generations", type=int, default=20)
    args = parser.parse_args()
    if args.schedules:
        schedules()
    if args.steering:
        steering(args.generations)
    if args.forecast:
        forecast(args.generations)
    if args.constants:
        constants()


if __name__ == "__main__":
    main()
