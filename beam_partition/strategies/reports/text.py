"""A report in sentences: what is protected, what each step does, and what it costs."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from beam_partition.plurals import several
from beam_partition.strategies.reports import first_page
from beam_partition.strategies.reports.contents import ReportContents

Rounds = list[dict[str, Any]]

_WIDTH = 110
# Parameters that the steps already state, and so are left out of the settings.
_SAID_IN_STEPS = ("composition", "max_error", "error_95", "error_deviation", "explode", "window_gate_share")
_PICKED = (
    "by whichever of these methods the survey picks. The guarantee holds for each, and the report does not "
    "say which was picked. A user with more keys than a method's cap keeps a random sample of them"
)
_JOINT = (
    "The steps' costs are combined first, and only then converted to an epsilon and a delta. That gives a "
    "lower total than adding up their epsilons would."
)


def in_words(report: ReportContents) -> str:
    lines = [_title(report)]
    for heading, paragraph in first_page.sections(report).items():
        lines += ["", heading, *_wrapped(paragraph, "  ")]
    return "\n".join([*lines, "", "-" * _WIDTH, "How it works", *_mechanics(report)])


def in_html(report: ReportContents) -> str:
    sections = first_page.sections(report).items()
    page = "".join(f"<p><b>{heading}.</b> {html.escape(paragraph)}</p>" for heading, paragraph in sections)
    mechanics = html.escape("\n".join(_mechanics(report)).strip("\n"))
    folded = f"<details><summary>How it works</summary><pre>{mechanics}</pre></details>"
    return f"<div><h4>{html.escape(_title(report))}</h4>{page}{folded}</div>"


def _title(report: ReportContents) -> str:
    return f"{report.transform} (beam-partition {report.version})"


def _mechanics(report: ReportContents) -> list[str]:
    lines = [""] * bool(report.branches)
    for number, (step, *choices) in enumerate(_steps(report) if report.branches else (), 1):
        lines += _wrapped(step, f"  {number}. ")
        lines += [line for choice in choices for line in _wrapped(choice, "     - ")]
    if report.branches:
        lines += ["", *_wrapped(_total(report))]
    return [*lines, "", *_wrapped(_settings(report))]


def _settings(report: ReportContents) -> str:
    said = _SAID_IN_STEPS if report.branches else ()
    given = {name: value for name, value in report.parameters.items() if name not in said}
    if given.get("strategy") == "count":
        given["strategy"] = "one-pass"  # The name that a caller passes.
    if _chooses_cap(report):
        del given["max_partitions_per_user"]  # As an argument it would fix the count cap, which is chosen.
    shown = (f"{name}={value}" for name, value in given.items() if value is not None and value is not False)
    return f"Settings: {', '.join(shown)}."


def _chooses_cap(report: ReportContents) -> bool:
    follow_up = report.follow_up or {}
    return bool(follow_up.get("count_cap_epsilon") and not follow_up.get("count_cap"))


def _steps(report: ReportContents) -> Iterator[list[str]]:
    """Each step, followed by any choices within it."""
    parameters, follow_up = report.parameters, report.follow_up or {}
    if "user" in parameters:
        user, key = (first_page.source(parameters[role]) for role in ("user", "key"))
        lists = " Each item of a list is a key." if parameters.get("explode") else ""
        yield [
            f"Group the rows by user ({user}), and keep each user's distinct keys ({key}).{lists} "
            "No privacy cost."
        ]
    if gate := parameters.get("window_gate_share"):
        yield [
            "Release the known keys in each window that a private test finds to have enough users, whether "
            f"or not anybody holds them. Cost: {gate:.0%} of the budget. The steps below have the rest."
        ]
    elif parameters.get("known_keys"):
        yield ["Release the known keys, whether or not anybody holds them. No privacy cost."]
    if report.survey:
        yield [f"Survey: {report.survey['summary']}. Cost: epsilon at most {report.survey['epsilon']:.3g}."]
    choices = list(_choices(report))
    floor = parameters.get("min_users", 1)
    select = "Select keys" + f" that have at least {floor:,} users" * (floor > 1)
    yield [f"{select}. {choices[0]}"] if len(choices) == 1 else [f"{select}, {_PICKED}:", *choices]
    if follow_up.get("count_cap_epsilon"):
        aim = (
            "Choose the count cap"
            if _chooses_cap(report)
            else "Estimate how much the count cap lowers counts,"
        )
        histogram = "a noisy histogram of how many released keys users hold"
        yield [f"{aim} from {histogram}. {_pure(follow_up['count_cap_epsilon'])}"]
    if sigmas := list(filter(None, follow_up.get("count_sigmas", ()))):
        shares = _span(filter(None, follow_up["count_shares"]), ".0%")
        unless = " Skip this step and the one before if the chosen method already gives noisy counts." * (
            None in follow_up["count_sigmas"]
        )
        yield [
            "Count the users of each released key, with discrete Gaussian noise. A user with more released "
            "keys than the count cap adds less than 1 to each, which biases counts low. "
            f"Cost: {shares} of the budget. The noise's scale is {_span(sigmas)} times the square root "
            "of that cap." + unless
        ]
    elif "max_error" in parameters:
        yield [
            f"Publish the noisy counts. Noise moves one by at most {parameters['error_95']:,} with 95% "
            f"confidence, and never by more than {parameters['max_error']:,}. Apart from that, the cap "
            "biases counts low. No further privacy cost."
        ]
    if follow_up.get("coverage_epsilon"):
        yield [
            "Estimate the share of (user, key) pairs whose key is released, from noisy sums. "
            + _pure(follow_up["coverage_epsilon"])
        ]


def _choices(report: ReportContents) -> Iterator[str]:
    """A description of each kind of branch, with what the survey costs before it if that may be less."""
    kinds: dict[tuple[str, ...], list[int]] = {}
    for number, branch in enumerate(report.branches):
        kinds.setdefault(tuple(dict.fromkeys(map(_method, branch))), []).append(number)
    survey = report.survey or {}
    by_branch = survey.get("epsilon_by_branch")  # Older reports lack it.
    for methods, numbers in kinds.items():
        words = _branches(methods, [report.branches[number] for number in numbers])
        costs = [by_branch[number] for number in numbers] if by_branch else []
        if costs and min(costs) < survey["epsilon"]:
            words += f" With this method the survey costs {_span(costs)}."
        yield words


def _method(one_round: dict[str, Any]) -> str:
    return f"{one_round['weighting']['summary']}. Then {one_round['release']['summary']}."


def _branches(methods: tuple[str, ...], branches: list[Rounds]) -> str:
    """One description of some branches that differ only in their numbers."""
    rounds, caps = len(branches[0]), [branch[0]["weighting"]["cap"] for branch in branches]
    least = f"{min(caps):,} to " if min(caps) < max(caps) else ""
    size = f"{several(rounds, 'round')}, with a cap of {least}{several(max(caps), 'key')} per user"
    return f"{size}: {' In a later round, '.join(methods)} Cost: {_cost(branches)}."


def _cost(branches: list[Rounds]) -> str:
    """The cost of all of a branch's rounds for a user at the cap, as a range over these branches."""
    costs = [[each["cost"] for each in branch] for branch in branches]
    gaussian = [[cost for cost in own if cost["kind"] == "gaussian"] for own in costs]
    renyi = [[cost for cost in own if cost["kind"] == "renyi"] for own in costs]
    parts = []
    if any(gaussian):
        scales = (sum(cost["sigma"] ** -2 for cost in own) ** -0.5 for own in gaussian)
        parts.append(f"that of one Gaussian mechanism of scale {_span(scales)}")
    for is_plain in (True, False):
        alike = [own for own in renyi if own and (own[0]["alpha"] == "infinity") == is_plain]
        epsilons = [sum(cost["epsilon"] for cost in own) for own in alike]
        if alike and is_plain:
            parts.append(f"epsilon {_span(epsilons)}")
        elif alike:
            order, other = _span(own[0]["alpha"] for own in alike), len(branches) > 1 and bool(parts)
            parts.append(f"{'or ' * other}Rényi epsilon {_span(epsilons)} at order {order}")
    delta = max(sum(cost["delta"] for cost in own) for own in costs)
    return f"{', '.join(parts)}, and delta at most {delta:.3g}"


def _total(report: ReportContents) -> str:
    is_several = bool(report.survey or report.follow_up or len(report.branches[0]) > 1)
    is_joint = report.parameters.get("composition", "joint") == "joint" and set(report.budget or ()) <= {
        "epsilon",
        "delta",
    }
    composed = f"{_JOINT if is_joint else 'The costs add up.'} " * is_several
    return f"{composed}The total was checked against the budget. The JSON report has every setting."


def _pure(epsilon: float) -> str:
    return f"Cost: epsilon {epsilon:.3g}."


def _span(numbers: Iterable[float], form: str = ".3g") -> str:
    """The least and the greatest, as "1 to 4", or one number if they print alike."""
    ordered = sorted(numbers)
    return " to ".join(dict.fromkeys(format(number, form) for number in (ordered[0], ordered[-1])))


def _wrapped(text: str, bullet: str = "") -> list[str]:
    indent = " " * len(bullet)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=bullet, subsequent_indent=indent, break_on_hyphens=False
    )
