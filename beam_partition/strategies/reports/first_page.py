"""The first page of a report: what a privacy officer must know, in plain words and with no mechanics."""

from __future__ import annotations

from typing import Any

from beam_partition.plurals import several
from beam_partition.strategies.counts.summary import in_sentences
from beam_partition.strategies.reports.contents import ReportContents

_MOST_PATHS = 5  # How many paths the page names. A round figure: the JSON form has them all.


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
            "The input that the transform is applied to. "
            "This report does not record which data that is, or when it is read."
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
        return ["Each user whose data was used to compute the input's weights."]
    return [
        f"Each user, with all of their rows. A row's user is {_value_of(parameters['user'])}.",
        "A person who appears as several users, such as with two accounts, gets weaker protection.",
    ]


def _published(report: ReportContents) -> list[str]:
    run, parameters, released = report.run or {}, report.parameters, (report.summary or {}).get("released")
    keys = several(released, "key") if released else "Keys"
    counts = ", each with a noisy count of its users" if "max_error" in parameters else ", with no counts"
    sentences = [keys + counts + (f", in {_paths([run['output']])}." if "output" in run else ".")]
    sets = list(map(set, parameters.get("key_sets", ())))
    if any(one < other for one in sets for other in sets):
        lowered = ", and a key's count is lowered if it exceeds one of theirs" * ("max_error" in parameters)
        sentences.append(
            "With each key, the coarser keys that it implies (such as a city's country) are also "
            f"published{lowered}."
        )
    if "every_seconds" in parameters:
        sentences.append(
            f"Each key is published once, at the end of a period. Period 1 begins at {parameters['start']}, "
            f"and each lasts {parameters['every_seconds']:,.12g} seconds. This job begins with period "
            f"{parameters['first_period']}."
        )
    if (least := parameters.get("min_users", 1)) > 1:
        sentences.append(f"No key with fewer than {least:,} users is selected.")
    if parameters.get("known_keys"):
        where = f" from {_paths(run['known_keys'])}" if run.get("known_keys") else ""
        when = "In time windows with enough users, the" if parameters.get("window_gate_share") else "The"
        sentences.append(
            f"{when} output includes the known keys{where}. "
            "Those were supplied as already public, and are published as they were given."
        )
    return [*sentences, "No row of the input is published."]


def _accuracy(report: ReportContents) -> list[str]:
    parameters, summary = report.parameters, report.summary or {}
    unless = ", unless it is a known key" * bool(parameters.get("known_keys"))
    sentences = [
        f"Every published key occurs in at least one user's rows{unless}. "
        "Keys that few users have are mostly left out."
    ]
    if "max_error" in parameters and "count_cap" not in summary:
        cap = several(parameters["max_partitions_per_user"], "key")
        if any((report.follow_up or {}).get("count_sigmas", ())):
            sentences.append(
                "Random noise is added to each count. Its size depends on the count cap, which is the number "
                "of keys up to which a user is counted in full. In the worst case over all the caps that a "
                f"run may choose, noise moves a count by at most {parameters['error_95']:,}, with 95% "
                "confidence. The actual figure is usually far lower, and is in the run's summary. Users over "
                "the cap are only partly counted, which lowers counts."
            )
        else:
            sentences.append(
                f"Random noise moves a count by at most {parameters['error_95']:,}, with 95% confidence. "
                f"Each user counts toward at most {cap}, so counts are too low if users hold more keys."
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
