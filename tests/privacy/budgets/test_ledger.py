"""A ledger keeps a budget's spending between runs."""

import json
import pickle
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

import beam_partition as bp
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.privacy.budgets import ledger_file, shared, statement
from tests import ledger_races
from tests.ledger_races import entries_of

PAIRS = [(user, "weather") for user in range(500)]
QUICK = {"strategy": "weighted-gaussian"}
STORED = Path(__file__).parents[2] / "data" / "ledger-1.json"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "census"


def total(path, epsilon=1.0):
    return bp.SharedBudget(epsilon, 1e-5, ledger=path)


def test_spending_outlasts_the_object(path):
    assert total(path).remaining == 1 and not path.exists()
    assert bp.select_partitions(PAIRS, budget=total(path).share(0.75), **QUICK) == ["weather"]
    assert total(str(path)).remaining == 0.25
    with pytest.raises(
        ValueError, match=r"overspent: this selection needs 0.5 of it, and 0.25 is left.*census"
    ):
        bp.select_partitions(PAIRS, budget=total(path).share(0.5), **QUICK)
    assert total(path).remaining == 0.25


def test_ten_tenths_fit(path):
    for _ in range(10):
        total(path).share(0.1).spend()
    with pytest.raises(ValueError, match="overspent"):
        total(path).share(1e-4).spend()


def test_a_ledger_changes_no_key(path):
    pairs = [(user, user % 40) for user in range(1500)]
    found = [
        bp.select_partitions(pairs, budget=total(each).share(0.5), insecure_seed=1, **QUICK)
        for each in (path, None)
    ]
    assert found[0] == found[1] and 0 < len(found[0]) < 40


def test_the_share_is_recorded_before_any_row_is_read_and_stays_if_the_run_fails(path, monkeypatch):
    def fail(*_, **__):
        assert total(path).remaining == 0.5
        raise KeyboardInterrupt

    monkeypatch.setattr(ThreadedDriver, "run", fail)
    with pytest.raises(KeyboardInterrupt):
        bp.select_partitions(PAIRS, budget=total(path).share(0.5), **QUICK)
    assert total(path).remaining == 0.5


def test_a_run_that_is_refused_for_its_schema_is_not_charged(path):
    with pytest.raises(bp.InputError, match="typo"):
        bp.select_partitions(
            pa.table({"u": [1], "k": [2]}), budget=total(path).share(1), user="u", key="typo"
        )
    assert total(path).remaining == 1


def test_it_holds_nothing_of_the_data(tmp_path):
    def written(name, pairs):
        bp.select_partitions(pairs, budget=total(tmp_path / name).share(0.5), **QUICK)
        fields = json.loads((tmp_path / name).read_text())
        del fields["sha256"], fields["entries"][0]["id"], fields["entries"][0]["time"]
        return fields

    assert written("full", PAIRS) == written("empty", [])


@pytest.mark.parametrize(
    "other",
    [
        lambda path: total(path, epsilon=2).share(0.1),
        lambda path: bp.SharedBudget(1, 1e-6, ledger=path).share(0.1),
        lambda path: bp.SharedBudget(budget=bp.ZcdpBudget(1, 1e-5), ledger=path).share(0.1),
        lambda path: bp.PeriodicBudget(1, 1e-5, periods=12, ledger=path).period(1),
    ],
)
def test_another_total_is_refused(path, other):
    total(path).share(0.1).spend()
    with pytest.raises(
        ValueError, match="another total: it has epsilon 1.0, delta 1e-05 to be spent in shares, and this"
    ):
        other(path).spend()
    assert len(entries_of(path)) == 1


def test_a_period_is_spent_once_and_the_number_of_periods_is_fixed(path):
    bp.PeriodicBudget(1, 1e-5, periods=12, ledger=path).period(3).spend()
    with pytest.raises(ValueError, match="period 3 of 12 is already spent"):
        bp.PeriodicBudget(1, 1e-5, periods=12, ledger=path).period(3).spend()
    with pytest.raises(ValueError, match="over 12 periods, and this run has .* over 13 periods"):
        bp.PeriodicBudget(1, 1e-5, periods=13, ledger=path).period(4).spend()


@pytest.mark.parametrize(
    "budget", [bp.ZcdpBudget(0.1, 1e-6), bp.RenyiBudget(10, 0.5, 1e-6), bp.RenyiBudget(float("inf"), 1, 1e-6)]
)
def test_every_kind_of_total_is_kept(path, budget):
    bp.SharedBudget(budget=budget, ledger=path).share(0.5).spend()
    again = bp.SharedBudget(budget=budget, ledger=path)
    assert (again.remaining, again.renyi) == (0.5, budget)


def resigned(change):
    def damage(text):
        fields = json.loads(text)
        del fields["sha256"]
        change(fields)
        return json.dumps(fields | {"sha256": statement._checksum(fields)})

    return damage


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: "", "damaged: it is empty"),
        (lambda text: text[:-40], "damaged: it is cut short"),
        (lambda text: "[]", "damaged: it is some other JSON file"),
        (lambda text: text.replace("0.75", "0.25"), "damaged: its content does not match its checksum"),
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 2'),
            "version 2, which needs a later",
        ),
        (resigned(lambda fields: fields["renyi"].update(epsilon=0.9)), "do not agree"),
        (resigned(lambda fields: fields["entries"][0].update(fraction=-1)), "do not agree"),
        (resigned(lambda fields: fields.pop("entries")), "do not agree"),
    ],
)
def test_a_damaged_ledger_is_refused_and_left_as_it_is(path, damage, cause):
    total(path).share(0.75).spend()
    path.write_text(damaged := damage(path.read_text()))
    with pytest.raises(ValueError, match=f"census .*{cause}"):
        bp.select_partitions(PAIRS, budget=total(path).share(0.1), **QUICK)
    assert path.read_text() == damaged


def test_a_ledger_keeps_its_order_when_a_later_release_would_choose_another(path, monkeypatch):
    first = total(path)
    first.share(0.5).spend()
    monkeypatch.setattr(shared, "renyi_budget_for", lambda _: bp.RenyiBudget(30, 0.5, 1e-6))
    assert total(path).renyi == first.renyi != total(None).renyi


def test_a_run_that_was_planned_at_another_order_is_refused(path, monkeypatch):
    early = total(path)
    assert early.renyi
    monkeypatch.setattr(shared, "renyi_budget_for", lambda _: bp.RenyiBudget(30, 0.5, 1e-6))
    total(path).share(0.5).spend()
    with pytest.raises(ValueError, match="run this job again"):
        early.share(0.5).spend()


def test_all_paths_to_a_file_are_one_ledger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to("ledger.json")
    for name in ("link", "ledger.json", tmp_path, f"{tmp_path}/", f"file://{tmp_path}/ledger.json"):
        total(name).share(0.125).spend()
    assert total("link").remaining == 0.375 and (tmp_path / "link").is_symlink()


def test_a_pickled_copy_draws_on_the_same_ledger(path):
    pickle.loads(pickle.dumps(total(path).share(0.5))).spend()
    assert total(path).remaining == 0.5


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("", "path of a file"),
        (7, "path of a file"),
        ("hdfs://a/b", "not in hdfs://"),
        ("s3://a/", "needs a name"),
    ],
)
def test_a_bad_path_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause):
        total(name)


def test_a_write_whose_answer_is_lost_is_charged_once(path, monkeypatch):
    replace = ledger_file._LocalFile.replace
    monkeypatch.setattr(ledger_file._LocalFile, "replace", lambda *given: replace(*given) and False)
    total(path).share(0.75).spend()
    assert total(path).remaining == 0.25


def test_a_run_that_spends_between_anothers_read_and_write_is_seen(path, monkeypatch):
    replace = ledger_file._LocalFile.replace

    def overtaken(*given):
        monkeypatch.undo()
        total(path).share(0.75).spend()
        return replace(*given)

    monkeypatch.setattr(ledger_file._LocalFile, "replace", overtaken)
    with pytest.raises(ValueError, match="overspent"):
        total(path).share(0.5).spend()
    assert total(path).remaining == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "check", [ledger_races.assert_never_overspent, ledger_races.assert_no_period_is_spent_twice]
)
def test_many_runs_at_once_of_which_some_are_killed(check, tmp_path):
    check(tmp_path / "ledger", tmp_path)


def test_a_ledger_of_format_1_opens_whole(tmp_path):
    year = bp.PeriodicBudget(1.0, 1e-5, periods=12, ledger=shutil.copy(STORED, tmp_path))
    assert year.remaining == pytest.approx(75 / 78)
    year.period(3).spend()
    entries = json.loads(Path(year.ledger).read_text())["entries"]
    assert entries[:2] == json.loads(STORED.read_text())["entries"] and entries[2]["period"] == 3
