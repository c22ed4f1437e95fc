"""The paper's results table, for any data and for all strategies, and its three figures.

python -m benchmarks.paper DATA... [--user user] [--text text | --key COL] [--runs 5] [--figures FOLDER]
"""

from __future__ import annotations

import argparse
from pathlib import Path

from beam_partition.cli.commands.compare_command import passes_in_words
from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.files.request import ReadRequest
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import STRATEGIES, make_plan
from benchmarks.datasets import as_block
from benchmarks.grid import released_counts
from benchmarks.paper_figures import write_figures


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "data", nargs="+", help="Parquet, CSV or JSON Lines files: one column of the table each"
    )
    parser.add_argument("--user", default="user")
    parser.add_argument("--text", default="text", help="a column to split on whitespace")
    parser.add_argument("--key", help="a column of keys, in place of --text")
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--delta", type=float, default=1e-5)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--figures", default="docs/figures", metavar="FOLDER")
    args = parser.parse_args(argv)

    columns = {"keys": (args.key,)} if args.key else {"text": args.text, "tokenizer": "whitespace"}
    blocks = [as_block(read_all(ReadRequest((path,), args.user, **columns))) for path in args.data]
    print("| strategy | passes |", " | ".join(Path(path).stem for path in args.data), "|")
    print("|---|---|" + "---:|" * len(blocks))
    for strategy, rounds in [
        ("auto", None),
        ("auto", 4),
        ("auto", 1),
        *((name, None) for name in STRATEGIES[1:]),
    ]:
        plan = make_plan(DpBudget(args.epsilon, args.delta), strategy, rounds=rounds)
        counts = [released_counts(plan, block, args.runs) for block in blocks]
        label = f"`{strategy}`, `rounds={rounds}`" if rounds else f"`{strategy}`"
        print(
            f"| {label} | {passes_in_words(plan)} |",
            " | ".join(f"{c.mean():,.0f} ± {c.std(ddof=1):,.0f}" for c in counts),
            "|",
            flush=True,
        )
    print("\nFigures:", *write_figures(args.figures))


if __name__ == "__main__":
    main()
