"""Every argument refuses a wrong value, and a share of a budget is spent exactly when it is used."""

import copy
import inspect
import json
import multiprocessing
import pickle
from decimal import Decimal
from fractions import Fraction
from functools import partial

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import beam_partition as bp
from tests.conftest import new_pipeline

BUDGET = {"epsilon": 1, "delta": 1e-5}
PAIRS = [(user, "a") for user in range(200)]
CALLS = [
    partial(bp.select_partitions, data=[], user="u", key="k", **BUDGET),
    partial(bp.count_partitions, data=[], user="u", key="k", **BUDGET),
    partial(bp.SelectPartitions, user="u", key="k", **BUDGET),
    partial(bp.CountPartitions, user="u", key="k", **BUDGET),
    partial(bp.CountPartitions, user="u", key="k", strategy="auto", **BUDGET),
    partial(bp.ZcdpBudget, rho=0.1, delta=1e-5),
    partial(bp.BoundContributions, user="u", key="k"),
    partial(bp.WeighContributions, user="u", key="k"),
    partial(bp.SelectWeighted, sensitivity=1, max_partitions_per_user=1, **BUDGET),
    partial(bp.KeepSelected, keys=new_pipeline() | beam.Create(["a"])),
    partial(bp.Generalize, keys=new_pipeline() | beam.Create(["a"])),
    partial(bp.SharedBudget, **BUDGET),
    partial(bp.PeriodicBudget, periods=1, **BUDGET),
    partial(bp.SelectOverTime, user="u", key="k", periods=1, start=0, every=1, **BUDGET),
    partial(bp.RenyiBudget, alpha=10, **BUDGET),
    partial(bp.snaps_curve, **BUDGET),
    partial(bp.optimal_probabilities, alpha=10, **BUDGET),
    partial(bp.optimal_additive_noise, support_size=9, alpha=10, delta=1e-3),
    partial(bp.dp_epsilon, budget=bp.RenyiBudget(10, 1, 1e-9), delta=1e-5),
    partial(bp.snaps_staircase, alpha=9, epsilon0=0.1, delta0=1e-9, epsilon1=1, delta1=1e-9, step=0.5),
    partial(bp.approximate_renyi_divergence, p=[1], q=[1], alpha=2, delta=0),
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.func.__name__)
def test_every_argument_refuses_a_wrong_value_by_name(call):
    for name in inspect.signature(call.func).parameters:
        wrong = [object(), np.array([[1, 2]]), {"a": 1}]
        if name not in ("user", "key", "ledger"):  # Any text is a field name, or a path.
            wrong += ["false", 2.5j]
        if name == "known_keys":  # An array or a dict is an iterable of keys.
            wrong = [object(), "keys.txt", 2.5j]
        for value in wrong[:1] if name == "data" else wrong:
            with pytest.raises(ValueError, match=name):
                call(**{name: value})


def test_arguments_become_plain_values():
    plain = {
        "strategy": "sips-snaps",
        "min_users": 2,
        "per_window": True,
        "curve": "continuous",
        "key": ["a"],
    }
    exotic = {name: np.array(value)[()] for name, value in plain.items()} | {"key": [np.str_("a")]}
    expected = bp.SelectPartitions(0.5, 1e-5, user="u", **plain).explain()
    for epsilon in (Decimal("0.5"), Fraction(1, 2), np.float32(0.5)):
        report = bp.SelectPartitions(epsilon, Decimal("1e-5"), user="u", **exotic).explain()
        assert (str(report), json.loads(report.to_json())) == (str(expected), json.loads(expected.to_json()))


def test_a_list_of_names_is_taken_when_it_is_given():
    names = ["a"]
    selection = bp.SelectPartitions(user="u", key=names, rounds=1, **BUDGET)
    names.append("b")
    assert selection.explain().parameters["key"] == ["a"]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (pa.table({"u": [1], "k": [1]}), {"user": "u", "key": "typo"}),
        (pd.DataFrame({"user": [1], "key": [pd.Period("2024")]}), {}),
        ("a file name", {}),
        (pa.table({"u": [1], "k": [1]}).to_reader(), {"user": "u", "key": "typo"}),
        (pa.table({"u": [1], "a": [[1]], "b": [[1]]}), {"user": "u", "key": ["a", "b"], "explode": True}),
        (PAIRS, {"user": lambda user, key: user, "key": lambda user, key: key}),
        (PAIRS, {"explode": "no"}),
        (PAIRS, {"insecure_seed": False}),
    ],
)
def test_a_call_that_is_refused_before_any_row_spends_nothing(data, options):
    total = bp.SharedBudget(**BUDGET)
    with pytest.raises(ValueError):
        bp.select_partitions(data, budget=total.share(1), rounds=1, **options)
    assert bp.select_partitions(PAIRS, budget=total.share(1), rounds=1) == ["a"]
    assert total.remaining == 0


@pytest.mark.parametrize(
    "rows",
    [
        [{"u": 1, "other": 1}],
        [pa.table({"u": [1], "k": [1]}), pa.table({"u": [2]})],
        [{"u": 1, "k": {"a": 1}}, {"u": 2, "k": {"b": 1}}],
    ],
    ids=["a field that no row has", "a later table", "records that differ"],
)
def test_an_error_that_one_user_could_cause_or_prevent_refunds_nothing(rows):
    total = bp.SharedBudget(**BUDGET)
    with pytest.raises(bp.InputError):
        bp.select_partitions(rows, budget=total.share(0.5), user="u", key="k", rounds=1)
    assert total.remaining == 0.5


def test_a_transform_that_is_refused_spends_nothing():
    total, rows = bp.SharedBudget(**BUDGET), new_pipeline() | beam.Create([beam.Row(u=1, k="a")])
    with pytest.raises(ValueError, match="missing"):
        rows | bp.CountPartitions(budget=total.share(1), user="u", key="typo")
    assert total.remaining == 1


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_draws_on_the_same_total(duplicate):
    total = bp.SharedBudget(**BUDGET)
    duplicate(total.share(0.5)).spend()
    duplicate(total).share(0.5).spend()
    with pytest.raises(ValueError, match="overspent"):
        total.share(0.5).spend()


def test_a_pickled_share_cannot_be_spent():
    share = bp.SharedBudget(**BUDGET).share(1)
    with pytest.raises(ValueError, match="pickled"):
        bp.select_partitions(PAIRS, budget=pickle.loads(pickle.dumps(share)), rounds=1)
    share.spend()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_share_cannot_be_spent():
    child = multiprocessing.get_context("fork").Process(target=bp.SharedBudget(**BUDGET).share(1).spend)
    child.start()
    child.join()
    assert child.exitcode == 1


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.func.__name__)
def test_an_unknown_argument_is_refused_and_help_lists_all_the_others(call):
    with pytest.raises(TypeError, match="unexpected keyword argument 'min_user'"):
        call(min_user=10)
    assert "**" not in str(inspect.signature(call.func)) and "{arguments}" not in call.func.__doc__
