"""Charts: lines for strategies, and bars for counts. They need matplotlib, which is the `plot` extra."""

from __future__ import annotations

import argparse
import importlib.util
import io
import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from beam_partition.cli.options.parser import Parser
from beam_partition.inputs.files import storage
from beam_partition.outputs.writable import already_exists, check_writable

_SUFFIXES = (".png", ".svg", ".pdf")
# The strategies that a chart shows unless some are named: ours, the best of the others, and the two that
# other libraries have.
_CHARTED = ("auto", "sips-snaps", "weighted-gaussian", "optimal")
_LONGEST_LABEL = 40  # Characters.
_MARKERS = "osD^vP<>"  # In matplotlib's codes, one for each line in turn.


@dataclass(frozen=True)
class Panel:
    """One of the plots that stand side by side in a chart."""

    title: str
    lines: Mapping[str, Sequence[float | None]]  # By strategy, with None or NaN where it has no value.
    logarithmic: bool = False


class Bar(NamedTuple):
    """A key's count, and the ends of its interval. The high one may be infinite."""

    label: str
    users: int
    low: float
    high: float


def few_of(strategies: Iterable[str], args: argparse.Namespace) -> list[str]:
    """Those of the strategies that a chart shows."""
    return [name for name in strategies if args.strategy or name in _CHARTED]


def add_chart_options(parser: Parser) -> None:
    add = parser.add_argument_group("chart").add_argument
    add(
        "--plot",
        metavar="FILE",
        help="also draw a chart in this .png, .svg or .pdf file (needs beam-partition[plot])",
    )
    add("--overwrite", action="store_true", help="replace an existing chart")


def check(args: argparse.Namespace) -> None:
    """Raise now if the chart of --plot could not be saved, rather than after the command's work."""
    if args.plot is None:
        return
    if not args.plot.lower().endswith(_SUFFIXES):
        raise ValueError(f"--plot must end in one of {', '.join(_SUFFIXES)}, got {args.plot}")
    if not storage.is_local(args.plot):
        raise ValueError(f"--plot must be a local file, got {args.plot}")
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install 'beam-partition[plot]'")
    check_writable(args.plot)
    if os.path.exists(args.plot) and not args.overwrite:
        raise already_exists(args.plot)


def save(path: str, title: str, x_label: str, xs: Sequence[float], rows: Sequence[Sequence[Panel]]) -> None:
    """Draw rows of panels over a logarithmic axis of `xs`, with one legend for all."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    size = 3 + 3.2 * len(rows[0]), 1.1 + 2.9 * len(rows)
    figure = Figure(figsize=(max(size[0], 8), size[1]), layout="constrained")
    figure.suptitle(title)
    names = list(dict.fromkeys(name for row in rows for panel in row for name in panel.lines))
    grid, handles = figure.subplots(len(rows), len(rows[0]), squeeze=False), {}
    for axes, panel in zip(grid.flat, itertools.chain(*rows), strict=True):
        for name, ys in panel.lines.items():
            index = names.index(name)
            style = _MARKERS[index % len(_MARKERS)] + ("-" if name.startswith("auto") else "--")
            (handles[name],) = axes.plot(xs, ys, style, color=f"C{index}", markersize=4, linewidth=1.4)
        axes.set(xlabel=x_label, xscale="log")
        axes.set_title(panel.title, fontsize="medium")
        axes.set_xticks(xs, [f"{x:,g}" for x in xs])
        axes.set_xticks([], minor=True)
        if panel.logarithmic:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(0, 1.04 * axes.get_ylim()[1])
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.grid(alpha=0.3)
    figure.legend(handles.values(), handles, loc="outside right center", frameon=False, handlelength=3)
    _write(figure, path)


def save_bars(path: str, title: str, key_name: str, bars: Sequence[Bar]) -> None:
    """Draw a bar for each count, with its interval. An interval with no high end is an arrow."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import StrMethodFormatter

    figure = Figure(figsize=(9, 2 + 0.27 * max(len(bars), 3)), layout="constrained")
    axes, rows = figure.subplots(), range(len(bars))
    axes.barh(rows, [bar.users for bar in bars], color="#9ecae1")
    reach = max((bar.users for bar in bars), default=0) / 8  # Of an arrow.
    for row, bar in enumerate(bars):
        is_open = bar.high == math.inf
        high = bar.users + max(reach, bar.users - bar.low) if is_open else bar.high
        axes.plot([bar.low, high], [row, row], "k|-", markevery=[0] if is_open else None, linewidth=1.2)
        if is_open:
            axes.plot(high, row, "k>", markersize=4)
    labels = [b.label if len(b.label) <= _LONGEST_LABEL else f"{b.label[:_LONGEST_LABEL]}..." for b in bars]
    # Keys are users' text, in which dollar signs must not start a formula.
    axes.set_yticks(rows, labels, parse_math=False)
    axes.set_ylabel(key_name, parse_math=False)
    axes.invert_yaxis()
    axes.margins(y=0.02)
    meaning = "noisy number of users, with a 95% interval for the true one"
    if any(bar.high == math.inf for bar in bars):
        meaning += "\n(arrows: no upper end, as users with many keys are only partly counted)"
    axes.set_xlabel(meaning if bars else "no key was released")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axes.grid(axis="x", alpha=0.3)
    figure.suptitle(title)
    _write(figure, path)


def _write(figure: Any, path: str) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix[1:].lower(), dpi=130)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).unlink(missing_ok=True)  # Writing through a link would change the file behind it.
    Path(path).write_bytes(image.getvalue())
