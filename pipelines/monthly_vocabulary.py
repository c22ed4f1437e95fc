"""A vocabulary with counts, refreshed each month, from JSON Lines of {"author": ..., "text": ...}.

python pipelines/monthly_vocabulary.py --input 'jan/*.jsonl' --output jan.jsonl --month 1 \
    --rho 0.03 --delta 1e-7
python pipelines/monthly_vocabulary.py --input 'feb/*.jsonl' --output feb.jsonl --month 2 \
    --rho 0.03 --delta 1e-7 --last-month jan.jsonl

Last month's words are public by now, so they can be known keys: they all get a new count, and authors spend
their weight on new words. Each month spends the budget again. It is given in zCDP, where rhos add up, so
epsilon grows only about as the root of the number of months.
"""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

import beam_partition as bp


def records(pipeline: beam.Pipeline, pattern: str, name: str) -> beam.PCollection:
    return (
        pipeline
        | f"Read {name}" >> beam.io.ReadFromText(pattern)
        | f"Skip blank lines of {name}" >> beam.Filter(str.strip)
        | f"Parse {name}" >> beam.Map(json.loads)
    )


def author_and_words(post: dict[str, Any]) -> Iterator[tuple[Any, str]]:
    for word in set(re.findall(r"\w+", post["text"].casefold())):
        yield post.get("author"), word


def cost_in_words(monthly: bp.ZcdpBudget, months: int) -> str:
    """The budget spent so far, also as (epsilon, delta)."""
    total = bp.ZcdpBudget(monthly.rho * months, monthly.delta * months)
    delta = 2 * total.delta  # Converting to epsilon needs some delta of its own.
    return (
        f"Up to month {months}, an author who posts every month has spent rho {total.rho:g} and delta "
        f"{total.delta:g} in zCDP. That is epsilon {bp.dp_epsilon(total, delta):.2f} at delta {delta:g}."
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True)
    parser.add_argument("--output", required=True)
    parser.add_argument("--last-month", help="last month's output; its words are published as they are")
    parser.add_argument("--month", required=True, type=int, help="how many runs there are with this one")
    parser.add_argument("--rho", required=True, type=float, help="the same in every month")
    parser.add_argument("--delta", required=True, type=float, help="the same in every month")
    args, beam_flags = parser.parse_known_args(argv)
    if args.month < (2 if args.last_month else 1):
        parser.error("--month counts from 1, so with --last-month it is at least 2")
    budget = bp.ZcdpBudget(args.rho, args.delta)
    print(cost_in_words(budget, args.month))

    with beam.Pipeline(argv=beam_flags) as pipeline:
        known = None
        if args.last_month:
            known = records(pipeline, args.last_month, "last month") | beam.Map(lambda row: row["word"])
        (
            records(pipeline, args.input, "posts")
            | beam.FlatMap(author_and_words)
            | bp.CountPartitions(budget=budget, strategy="auto", known_keys=known)
            | beam.MapTuple(lambda word, authors: {"word": word, "authors": authors})
            | beam.Map(json.dumps, ensure_ascii=False)
            | bp.WriteTextFile(args.output)
        )


if __name__ == "__main__":
    main()
