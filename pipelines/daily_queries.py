"""The search queries that can be published, day by day, under one budget for all the days.

python pipelines/daily_queries.py --subscription projects/P/subscriptions/S --output gs://bucket/queries \
    --start 2026-01-01T00:00:00Z --days 365 --epsilon 1 --delta 1e-9 --ledger gs://bucket/ledger [Beam flags]

A search is JSON such as {"user_id": 7, "query": "tea", "time": "2026-01-01T09:30:00Z"}. From Pub/Sub, it
belongs to the day on which it was published. With --input in place of --subscription, the searches are lines
of files, and their own times count. Each day's new queries go to a file that is named after the day.

Files are bounded input, so one run spends the budget of all the days, including days that have no searches
yet. A relaunch with --first-day does not know the earlier output, so it may write a query again.
"""

from __future__ import annotations

import argparse
import datetime as dt
import json
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

import beam_partition as bp

DAY = dt.timedelta(days=1)


def time_of(text: str) -> dt.datetime:
    time = dt.datetime.fromisoformat(text.replace("Z", "+00:00"))
    if time.tzinfo is None:
        raise ValueError("a time needs a zone, such as Z for UTC")
    return time


def searches(pipeline: beam.Pipeline, args: argparse.Namespace) -> beam.PCollection:
    if args.subscription:
        messages = pipeline | beam.io.ReadFromPubSub(subscription=args.subscription)
        return messages | beam.FlatMap(parsed)
    return (
        pipeline
        | beam.io.ReadFromText(args.input)
        | beam.Filter(str.strip)
        | beam.Map(json.loads)
        | beam.Map(lambda row: beam.window.TimestampedValue(row, time_of(row["time"]).timestamp()))
    )


def parsed(message: bytes) -> list[Any]:
    """A message that is not JSON is dropped, since an error would stall the stream."""
    try:
        return [json.loads(message)]
    except (ValueError, RecursionError):
        return []


def write_day(
    group: tuple[int, Iterable[str]], folder: str, zone: Any, day: Any = beam.DoFn.WindowParam
) -> None:
    """A retry writes the same file again, which does no harm."""
    date = dt.datetime.fromtimestamp(float(day.start), zone).date()
    with FileSystems.create(FileSystems.join(folder, f"{date}.jsonl")) as file:
        for query in sorted(group[1]):
            file.write(json.dumps({"query": query}, ensure_ascii=False).encode() + b"\n")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--subscription")
    source.add_argument("--input")
    parser.add_argument("--output", required=True, help="a folder")
    parser.add_argument("--start", required=True, type=time_of, help="when the first day begins")
    parser.add_argument("--days", required=True, type=int)
    parser.add_argument("--first-day", type=int, help="for a relaunch: the first day that is not yet spent")
    parser.add_argument("--epsilon", required=True, type=float, help="for all the days together")
    parser.add_argument("--delta", required=True, type=float, help="for all the days together")
    parser.add_argument("--ledger", required=True, help="the file that records the days that are spent")
    args, beam_flags = parser.parse_known_args(argv)

    with beam.Pipeline(argv=beam_flags + ["--streaming"] * bool(args.subscription)) as pipeline:
        select = bp.SelectOverTime(
            args.epsilon,
            args.delta,
            periods=args.days,
            start=args.start,
            every=DAY,
            first_period=args.first_day,
            ledger=args.ledger,
            user="user_id",
            key="query",
            key_type=str,
            drop_bad_rows=True,
        )
        (
            searches(pipeline, args)
            | select
            | beam.Filter(lambda query: query is not None)
            | beam.WindowInto(beam.window.FixedWindows(DAY.total_seconds(), args.start.timestamp()))
            | beam.WithKeys(0)
            | beam.GroupByKey()
            | beam.Map(write_day, args.output, args.start.tzinfo)
        )


if __name__ == "__main__":
    main()
