"""The first page of a report: what a privacy officer must know, in plain words and with no mechanics."""

from __future__ import annotations

from typing import Any

from beam_partition.plurals import several
from beam_partition.strategies.counts.summary import in_sentences
from beam_partition.strategies.reports.contents import ReportContents

_MOST_PATHS = 5  # That are named. A round figure: the JSON form has them all.


def sections(report: ReportContents) -> dict[str, str]:
    """A paragraph for each heading. A transform that is not a selection has only its guarantee."""
    if not report.branches:
        return {"The guarantee": report.guarantee}
    found = {
        "What was read": _read(report),
        "Who is protected": _protected(report.parameters),
        "The guarantee": [report.guarantee],
        "What was published": _published(report),
        "How accurate it is": _accuracy(report),
    }
    return {heading: " ".join(sentences) for heading, sentences in found.items()}


def _read(report: ReportContents) -> list[str]:
    run, parameters = report.run or {}, report.parameters
    if "inputs" in run:
        when = run.get("read_at", "").replace("T", " at ").replace("Z", " UTC")
        sentences = [f"The rows of {_paths(run['inputs'])}" + f", on {when}" * bool(when) + "."]
    else:
        sentences = [
            "The input that the transform is applied to. This report does not record which, or when."
        ]
    if "tokenizer" in parameters:
        sentences.append(f"The keys are the words or phrases of the text in {source(parameters['key'])}.")
    elif "key_sets" in parameters:
        sets = "; ".join(map(source, parameters["key_sets"]))
        sentences.append(f"A row has one key for each of these sets of columns: {sets}.")
    elif "key" in parameters:
        sentences.append(f"A row's key is {_value_of(parameters['key'])}.")
    if parameters.get("drop_bad_rows") or parameters.get("drop_missing_users"):
        unreadable = ", or that cannot be read," * parameters["drop_bad_rows"]
        sentences.append(f"Rows that have no user{unreadable} are left out.")
    return sentences


def _protected(parameters: dict[str, Any]) -> list[str]:
    if "user" not in parameters:
        return ["Each user whose rows went into the weights."]
    return [
        f"Each user, with all of their rows. A row's user is {_value_of(parameters['user'])}.",
        "A person who appears as several users is protected only as a group of that size, which is weaker.",
    ]


def _published(report: ReportContents) -> list[str]:
    run, parameters, released = report.run or {}, report.parameters, (report.summary or {}).get("released")
    keys = several(released, "key") if released else "Keys"
    counts = ", each with a noisy count of its users" if "max_error" in parameters else ", with no counts"
    sentences = [keys + counts + (f", in {_paths([run['output']])}." if "output" in run else ".")]
    sets = list(map(set, parameters.get("key_sets", ())))
    if any(one < other for one in sets for other in sets):
        lowered = ", and its count is lowered to theirs if it is higher" * ("max_error" in parameters)
        sentences.append(f"Each key brings the coarser keys that it implies{lowered}.")
    if "every_seconds" in parameters:
        sentences.append(
            f"Each comes out once, at the end of a period. Period 1 begins at {parameters['start']}, and "
            f"each lasts {parameters['every_seconds']:,.12g} seconds. This job begins with period "
            f"{parameters['first_period']}."
        )
    if (least := parameters.get("min_users", 1)) > 1:
        sentences.append(f"No key with under {least:,} users is selected.")
    if parameters.get("known_keys"):
        where = f" from {_paths(run['known_keys'])}" if run.get("known_keys") else ""
        when = "In windows with enough users, they" if parameters.get("window_gate_share") else "They"
        sentences.append(f"{when} include the known keys{where}, which are published as they were given.")
    return [*sentences, "No row is published."]


def _accuracy(report: ReportContents) -> list[str]:
    parameters, summary = report.parameters, report.summary or {}
    unless = ", unless it is a known key" * bool(parameters.get("known_keys"))
    sentences = [
        f"Every key is held by at least one user{unless}. Keys that few users hold are mostly left out."
    ]
    if "max_error" in parameters and "count_cap" not in summary:
        cap = several(parameters["max_partitions_per_user"], "key")
        if any((report.follow_up or {}).get("count_sigmas", ())):
            sentences.append(
                f"In the worst case over all the caps that a run may choose, the noise ceiling is "
                f"{parameters['error_95']:,} users, with 95% confidence. A run's own noise is usually "
                "far lower, and its summary gives it. The cap also lowers counts."
            )
        else:
            sentences.append(
                f"Noise moves a count by at most {parameters['error_95']:,}, with 95% confidence. Each user "
                f"counts toward at most {cap}, so counts are too low if users have more."
            )
    return [*sentences, *in_sentences(summary)]


def source(names: list[str] | str) -> str:
    """The fields that a user or a key comes from, or the words "a function"."""
    return names if isinstance(names, str) else ", ".join(map(repr, names))


def _value_of(names: list[str] | str) -> str:
    return f"given by {names}" if isinstance(names, str) else f"its value of {source(names)}"


def _paths(paths: list[str]) -> str:
    named = ["standard input" if path == "-" else repr(path) for path in paths[:_MOST_PATHS]]
    return ", ".join(named) + f" and {len(paths) - _MOST_PATHS:,} more" * (len(paths) > _MOST_PATHS)
