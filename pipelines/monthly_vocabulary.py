"""A vocabulary with counts, refreshed each month under one yearly budget.

python pipelines/monthly_vocabulary.py --input 'posts/*.jsonl' --output jan.jsonl --month 1 \
    --epsilon 1 --delta 1e-7 --ledger vocabulary-ledger.json
python pipelines/monthly_vocabulary.py --input 'posts/*.jsonl' --output feb.jsonl --month 2 \
    --epsilon 1 --delta 1e-7 --ledger vocabulary-ledger.json --last-month jan.jsonl

The input is all of the year's posts so far, as JSON Lines of {"author": ..., "text": ...}. Last month's words
are public by now, so they can be known keys: they all get a new count, and each author's limited contribution
goes only to new words. The twelve runs together stay within (epsilon, delta), and the ledger refuses to run a
month twice.

For a series with no end, give --rho in place of --epsilon. Each month then spends that zCDP budget again, and
epsilon grows about as the square root of the number of months.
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
    loss = parser.add_mutually_exclusive_group(required=True)
    loss.add_argument("--epsilon", type=float, help="for the whole year")
    loss.add_argument("--rho", type=float, help="for each month, and the same in all")
    parser.add_argument("--delta", required=True, type=float, help="goes with --epsilon or --rho")
    parser.add_argument("--ledger", help="with --epsilon: the file that records the months that are spent")
    args, beam_flags = parser.parse_known_args(argv)
    if args.month < (2 if args.last_month else 1):
        parser.error("--month counts from 1, so with --last-month it is at least 2")
    if args.rho is None:
        budget = bp.PeriodicBudget(args.epsilon, args.delta, periods=12, ledger=args.ledger).period(
            args.month
        )
    elif args.ledger:
        parser.error("--ledger needs --epsilon, since --rho has no total to keep")
    else:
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
