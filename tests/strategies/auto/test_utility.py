"""How many keys come out. Every run is seeded."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_partition as bp
from beam_partition.engine.one_block import histograms_of, run_branch
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import STRATEGIES, make_plan
from beam_partition.strategies.planning import users_needed
from benchmarks import real_tables, search
from benchmarks.datasets import SHAPES, as_block, tokens, write_pairs
from benchmarks.grid import released_counts
from tests.builders import block_of, zipf_rows

pytestmark = pytest.mark.slow

BUDGET = DpBudget(1, 1e-5)


def released(block, strategy, runs=1):
    return released_counts(make_plan(BUDGET, strategy), block, runs).mean()


def test_imdb(shared_data):
    block = as_block(tokens(shared_data / "imdb.parquet"))
    assert (len(block.keys), block.key_count) == (7_610_233, 189_252)
    paper = {"mad2r-snaps": 4559, "mad2r-gaussian": 3829, "policy-snaps": 4447, "policy-gaussian": 3582}
    assert {name: released(block, name, 2) for name in paper} == pytest.approx(paper, rel=0.03)
    assert released(block, "weighted-ladder") >= 5_700
    for rounds, least in ((1, 5_500), (4, 7_500), (None, 8_500)):
        assert released_counts(make_plan(BUDGET, rounds=rounds), block, 1) >= least


def test_glosses(shared_data):
    block = as_block(tokens(shared_data / "glosses.parquet"))
    counts = {name: released(block, name) for name in STRATEGIES}
    assert max(counts.values()) == counts["auto"] >= 5_050
    assert counts["weighted-ladder"] >= 3_180
    for family in ("weighted", "sips", "mad2r", "policy"):
        assert counts[f"{family}-snaps"] > 1.1 * counts[f"{family}-gaussian"]


def test_counts_on_glosses(shared_data, tmp_path):
    write_pairs(shared_data / "glosses.parquet", path := tmp_path / "pairs.parquet")
    pairs = pq.read_table(path)
    truth = Counter(pairs["key"].to_pylist())
    counts = bp.count_partitions(pairs, 1, 1e-5, strategy="auto", insecure_seed=0)
    assert len(counts) >= 4_200
    assert sum(abs(count - truth[key]) <= truth[key] / 4 for key, count in counts.items()) >= 2_300


def test_known_keys_leave_more_weight_for_new_ones(shared_data, tmp_path):
    write_pairs(shared_data / "glosses.parquet", path := tmp_path / "pairs.parquet")
    pairs = pq.read_table(path)
    is_odd = pairs["user"].to_numpy() % 2 == 1
    known = set(bp.select_partitions(pairs.filter(~is_odd), 1, 1e-5, insecure_seed=0))
    without, given = (
        set(bp.select_partitions(pairs.filter(is_odd), 1, 1e-5, known_keys=keys, insecure_seed=1)) - known
        for keys in (None, known)
    )
    assert len(given) >= 1.5 * len(without) > 0


@pytest.mark.parametrize(
    ("shape", "weighting", "caps"),
    [
        ("long documents", "Scheduled", (4096, 4096)),
        ("300 long documents", "Scheduled", (4096, 4096)),
        ("500 short documents", "Steered", (16, 128)),
        ("mostly rare keys", "Steered", (128, 512)),
        ("short documents", "Steered", (16, 64)),
        ("three keys a user", "Steered", (4, 16)),
        ("one key a user", "Counting", (1, 1)),
        ("flat popularity", "Scheduled", (4096, 4096)),
    ],
)
def test_auto_fits_the_data_and_beats_the_paper(shape, weighting, caps):
    block = as_block(SHAPES[shape](2))
    branch = make_plan(BUDGET).choose(histograms_of(block), Secret.draw(0))
    assert type(branch[0].weighting).__name__ == weighting
    assert caps[0] <= branch[0].weighting.cap <= caps[1]
    assert released(block, "auto", 2) > 1.1 * released(block, "mad2r-snaps", 2)


@pytest.mark.parametrize("users", [300, 1_000, 3_000])
def test_a_few_long_reviews_get_the_ladder(shared_data, users):
    rows = pq.read_table(shared_data / "imdb.parquet").slice(0, users)
    pq.write_table(rows, buffer := pa.BufferOutputStream())
    histograms, plan = histograms_of(as_block(tokens(pa.BufferReader(buffer.getvalue())))), make_plan(BUDGET)
    assert sum(len(plan.choose(histograms, Secret.draw(seed))) == 4 for seed in range(20)) >= 16


def test_auto_is_optimal_at_a_cap_of_one():
    assert make_plan(BUDGET, "auto", 1).branches == make_plan(BUDGET, "optimal").branches


def test_the_survey_picks_well_on_data_of_random_shapes():
    ratios = []
    for trial in search.trials(8, seed=5):
        survey = search.plan_for(trial.budget, trial.rounds).survey
        picked = trial.released(survey.choose(trial.histograms, Secret.draw(1)).branch)
        ratios.append(picked / search.best_released(trial))
    assert min(ratios) > 0.75 and np.mean(ratios) > 0.95


@pytest.mark.parametrize("shape", [name for name in SHAPES if name.startswith("table")])
def test_auto_is_near_its_best_branch_on_generated_tables(shape):
    block, plan = as_block(SHAPES[shape](3)), make_plan(BUDGET)
    trial = search.Trial(shape, BUDGET, 12, block, histograms_of(block), search._by_branch(plan, block))
    picked = [trial.released(plan.survey.choose(trial.histograms, Secret.draw(n)).branch) for n in range(10)]
    assert np.mean(picked) >= 0.93 * search.best_released(trial)


def test_routes_get_the_ladder_and_their_intervals_hold(shared_data):
    pairs = real_tables.pairs_of(f"{shared_data}/flights.parquet:user:origin,dest,carrier")
    assert released_counts(make_plan(DpBudget(0.5, 1e-5)), as_block(pairs), 10).min() > 180
    assert real_tables.intervals(pairs, 1, 3)[1]


def test_a_whole_share_costs_nothing():
    rows = zipf_rows(users=900)
    for strategy in ("auto", "optimal"):
        shared = bp.select_partitions(
            rows, budget=bp.SharedBudget(1, 1e-5).share(1), strategy=strategy, insecure_seed=0
        )
        assert shared == bp.select_partitions(rows, 1, 1e-5, strategy=strategy, insecure_seed=0) != []


@pytest.mark.parametrize(
    ("strategy", "cap", "keys"),
    [
        ("optimal", 1, 4),
        ("weighted-snaps", 100, 4),
        ("weighted-gaussian", 2, 4),
        ("weighted-ladder", 100, 16),
        ("sips-gaussian", 100, 1),
        ("greedy-laplace", 100, 1),
    ],
)
@pytest.mark.parametrize("probability", [0.5, 0.99])
def test_planning_predicts_the_chance_of_release(strategy, cap, keys, probability):
    plan = make_plan(BUDGET, strategy, cap)
    needed = users_needed(plan, keys, probability)

    def chance(users):
        block = block_of(
            {n: [(n * keys + k) % 4000 for k in range(keys)] for n in range(4000 * users // keys)}, 4000
        )
        return np.mean(run_branch(plan.branches[0], block, Secret.draw(0)).released)

    margin = 4 * np.sqrt(probability * (1 - probability) / 4000)
    if needed is None:
        assert chance(40) < probability
    else:
        assert chance(needed - 1) - margin < probability < chance(needed) + margin
