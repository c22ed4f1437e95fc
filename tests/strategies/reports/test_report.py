import datetime as dt
import json
import re
from dataclasses import replace
from pathlib import Path

import apache_beam as beam
import pytest

import beam_partition as bp
from tests.conftest import new_pipeline
from tests.inputs.helpers import saved
from tests.ways_in import run_command


@pytest.mark.parametrize("strategy", bp.STRATEGIES)
def test_a_report_says_the_guarantee_and_survives_json(strategy):
    report = bp.SelectPartitions(0.5, 1e-6, strategy=strategy, user="id", key=["a", "b"]).explain()
    assert bp.Report.from_json(report.to_json()) == report
    assert report.private and report.budget == {"epsilon": 0.5, "delta": 1e-6}
    for expected in (
        "(0.5, 1e-06)-differential privacy",
        "factor of at most 1.649",
        strategy,
        bp.__version__,
        "Cost: ",
    ):
        assert expected in " ".join(str(report).split())
    assert len(str(report).splitlines()) <= 60


def test_the_costs_of_rounds_are_those_of_the_plan():
    (rounds,) = (
        bp.SelectPartitions(budget=bp.RenyiBudget(10, 1.3, 1e-6), strategy="sips-snaps").explain().branches
    )
    assert [each["cost"]["epsilon"] for each in rounds] == pytest.approx([0.1, 0.3, 0.9])


def test_a_seed_is_marked_and_never_shown():
    report = bp.SelectPartitions(1, 1e-5, insecure_seed=987654321).explain()
    assert not report.private and report.guarantee.startswith("NOT PRIVATE")
    assert "987654321" not in report.to_json()


def test_shares_windows_and_counts_are_explained():
    counting = bp.CountPartitions(budget=bp.SharedBudget(2, 1e-6).share(0.25), per_window=True)
    report = counting.explain()
    assert "0.25 of a shared budget" in report.guarantee and "(2, 1e-06)" in report.guarantee
    assert "each window" in report.guarantee
    assert report.parameters["max_error"] == counting.max_error


@pytest.mark.parametrize("explode", [False, True])
def test_lists_as_keys_are_said_in_words(explode):
    report = bp.SelectPartitions(1, 1e-5, explode=explode).explain()
    text = " ".join(str(report).split())
    assert ("Each item of a list is a key." in text) == explode
    assert "explode" not in text and report.parameters["explode"] == explode
    assert ("explode=True" in str(bp.BoundContributions(explode=explode).explain())) == explode


def words_of(transform):
    return " ".join(str(transform.explain()).split())


@pytest.mark.parametrize("transform", [bp.SelectPartitions, bp.CountPartitions])
def test_the_plain_epsilons_of_a_single_round_run_add_up_to_the_budget(transform):
    selection = transform(1, 1e-5, strategy="auto")
    report = selection.explain()
    survey, cost = report.survey["epsilon_by_branch"][0], report.branches[0][0]["cost"]
    assert cost["alpha"] == "infinity" and survey + cost["epsilon"] == pytest.approx(1)
    assert len(report.survey["epsilon_by_branch"]) == len(report.branches)
    assert max(report.survey["epsilon_by_branch"]) == report.survey["epsilon"]
    assert words_of(selection).count(f"With this method the survey costs {survey:.3g}") == 1
    assert len(str(report).splitlines()) <= 60


def test_counting_is_said_to_be_skipped_only_if_a_branch_can_skip_it():
    assert "Skip this" in words_of(bp.CountPartitions(1, 1e-5, strategy="auto"))
    assert "Skip this" not in words_of(bp.CountPartitions(1, 1e-5, strategy="auto", count_share=0.3))


def test_the_settings_of_counts_are_arguments_that_give_the_same_plan():
    assert "strategy=one-pass, max_partitions_per_user=1," in words_of(bp.CountPartitions(1, 1e-5))
    assert "max_partitions_per_user" not in words_of(bp.CountPartitions(1, 1e-5, strategy="auto"))
    fixed = bp.CountPartitions(1, 1e-5, strategy="auto", max_partitions_per_user=6)
    assert "strategy=auto, max_partitions_per_user=6," in words_of(fixed)


def test_parts_say_what_they_do_not_promise():
    keys = new_pipeline() | beam.Create(["a"])
    for part in (bp.BoundContributions(), bp.WeighContributions(), bp.KeepSelected(keys)):
        assert not part.explain().private and "NOT PRIVATE" in str(part.explain())
    assert "stated sensitivity" in str(
        bp.SelectWeighted(1, 1e-5, sensitivity=2, max_partitions_per_user=5).explain()
    )


def test_the_first_format_opens_whole():
    text = (Path(__file__).parents[2] / "data" / "report-1.json").read_text()
    report = bp.Report.from_json(text)
    assert json.loads(report.to_json()) == json.loads(text)
    assert "3 rounds, with a cap of" in str(report)
    assert bp.Report.from_json(replace(report, format_version=2).to_json()).branches == report.branches
    with pytest.raises(ValueError, match="not a report of format 1 to 3"):
        bp.Report.from_json(text.replace('"format_version": 1', '"format_version": 4'))


def test_the_second_format_opens_whole():
    text = (Path(__file__).parents[2] / "data" / "report-2.json").read_text()
    report = bp.Report.from_json(text)
    assert json.loads(report.to_json()) == json.loads(text)
    assert len(report.branches[-1]) == 4 and "Count the users of each released key" in str(report)
    assert "run" not in json.loads(report.to_json()) and "What was read" in str(report)


def test_the_third_format_opens_whole():
    text = (Path(__file__).parents[2] / "data" / "report-3.json").read_text()
    report = bp.Report.from_json(text)
    assert json.loads(report.to_json()) == json.loads(text)
    assert "The rows of 'events.csv', on 20" in str(report)


def test_the_first_page_answers_five_questions_before_any_mechanics(tmp_path):
    source = saved(
        tmp_path, "in.csv", "u,k\n" + "".join(f"{n},{key}\n" for n in range(900) for key in "abcdefgh")
    )
    for options in ([], ["--runner=DirectRunner"]):
        before = dt.datetime.now(dt.timezone.utc).date()
        options += ["--strategy=auto", "--rounds=1", f"--report={tmp_path / 'r.txt'}", "--overwrite"]
        assert run_command(source, tmp_path / "out.csv", *options, name="count")[0] == 0
        page, mechanics = (tmp_path / "r.txt").read_text().split("How it works")
        assert [line for line in page.splitlines()[1:] if line[:1].isalpha()] == [
            "What was read", "Who is protected", "The guarantee", "What was published", "How accurate it is"
        ]  # fmt: skip
        words = " ".join(page.split())
        assert any(f"in.csv', on {before + dt.timedelta(days)} at " in words for days in (0, 1))
        assert "8 keys, each with a noisy count" in words and "its value of 'u'" in words
        assert "Random noise was added" in words and "ceiling" not in words
        assert len(page.splitlines()) < 35 and "Gaussian" in mechanics and "Gaussian" not in page


def test_the_worst_case_has_another_name_than_a_runs_noise():
    words = words_of(bp.CountPartitions(1, 1e-5, strategy="auto"))
    assert "worst case over all the caps" in words and "Random noise was added" not in words


@pytest.mark.parametrize("budget", [bp.ZcdpBudget(0.03, 1e-6), bp.RenyiBudget(12, 0.4, 1e-6)])
def test_any_budget_is_also_given_as_epsilon_and_delta(budget):
    for given in (budget, bp.SharedBudget(budget=budget).share(0.5)):
        guarantee = bp.SelectPartitions(budget=given, strategy="weighted-gaussian").explain().guarantee
        epsilon, delta = map(float, re.findall(r"\(([^(),]+), ([^(),]+)\)-differential", guarantee)[-1])
        assert delta == 2e-6 and 1 <= epsilon / bp.dp_epsilon(budget, delta) < 1.01


def test_the_sentence_with_the_total_says_that_a_share_is_spent_in_each_window():
    report = bp.SelectPartitions(budget=bp.SharedBudget(2, 1e-6).share(0.5), per_window=True).explain()
    (total,) = (sentence for sentence in report.guarantee.split(". ") if "together give" in sentence)
    assert "spent again in every window" in total


def test_a_notebook_shows_a_short_report_with_names_as_text():
    report = bp.CountPartitions(1, 1e-5, strategy="auto", user="<b>id", key="k").explain()
    assert len(repr(report)) < 100 and "epsilon=1" in repr(report)
    assert len(report._repr_html_()) < 8_000 and "<b>id" not in report._repr_html_()
