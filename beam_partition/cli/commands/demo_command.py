"""Generate a small search log, run `select` on it, and show which queries are released."""

from __future__ import annotations

import argparse
import collections
import csv
import itertools
import random
import tempfile
from pathlib import Path

from beam_partition.cli.commands import count_command, select_command
from beam_partition.cli.options.parser import Parser

_USERS = 5000
_KEYS_SHOWN = 24
_KEYS_PER_LINE = 4
_RANKS_SHOWN = (1, 4, 16, 64)  # With counts: by popularity, to show both common and rare keys.
_TOPICS = (
    "pasta coffee bread curry garden bicycle guitar camera yoga chess hiking pottery tea soup kayak piano"
)
_ASPECTS = "for_beginners ideas near_me prices tips books classes history gifts videos reviews at_home"
_BUDGET = ["--epsilon", "1", "--delta", "1e-7"]


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "--counts",
        action="store_true",
        help="run `count` instead of `select`, and show the noisy counts beside the true ones",
    )
    parser.add_argument(
        "--keep",
        metavar="FOLDER",
        help="create this folder, and leave the generated data and the output in it",
    )
    parser.accept_beam_options()


def run(args: argparse.Namespace) -> None:
    if args.keep:
        Path(args.keep).mkdir(parents=True)
        _demonstrate(Path(args.keep), args)
    else:
        with tempfile.TemporaryDirectory() as folder:
            _demonstrate(Path(folder), args)


def _demonstrate(folder: Path, args: argparse.Namespace) -> None:
    searches = _searches()
    data, output = folder / "searches.csv", folder / "released.txt"
    with data.open("w", newline="") as file:
        csv.writer(file).writerows([("user", "query"), *searches])
    users_of = collections.Counter(query for _, query in set(searches))
    private = [query for query, users in users_of.items() if users == 1]
    name, command = ("count", count_command) if args.counts else ("select", select_command)
    strategy = ["--strategy", "auto"] if args.counts else []
    options = [*strategy, "--user", "user", "--key", "query", *_BUDGET, "--output"]
    print(
        f"Generated {len(searches):,} searches by {_USERS:,} users, with {len(users_of):,} different queries."
    )
    print(f"Many were typed by only one user and must stay private, such as {min(private)!r}.\n")
    print("  beam-partition", name, data.name, *options, output.name, end="\n\n", flush=True)

    parser = Parser(prog="beam-partition demo")
    command.add_arguments(parser)
    command.run(parser.parse([str(data), *options, str(output), "--", *args.beam_options]))

    lines = [line.split("\t") for line in output.read_text().splitlines()]
    released = [key for key, *_ in lines]
    if args.counts:
        _show_counts({key: int(noisy) for key, noisy in lines}, users_of)
    else:
        _show_keys(released)
    searches_of = collections.Counter(query for _, query in searches)
    covered = sum(searches_of[key] for key in released) / len(searches)
    print(f"\nThe released queries account for {covered:.0%} of all searches.")
    strays = len(set(private) & set(released))
    print(f"Of the {len(private):,} queries that only one user typed, {strays} were released.")


def _show_keys(released: list[str]) -> None:
    shown = released[:: max(1, len(released) // _KEYS_SHOWN)][:_KEYS_SHOWN]
    print(f"\n{len(shown)} of the {len(released):,} released queries:")
    for start in range(0, len(shown), _KEYS_PER_LINE):
        print(" ", "".join(f"{key:<24}" for key in shown[start : start + _KEYS_PER_LINE]).rstrip())


def _show_counts(counts: dict[str, int], users_of: collections.Counter[str]) -> None:
    ranked = sorted(counts, key=users_of.__getitem__, reverse=True)
    shown = [ranked[rank - 1] for rank in _RANKS_SHOWN if rank <= len(ranked)]
    print(f"\n{len(shown)} of the {len(counts):,} released queries, with their numbers of users:")
    print(f"  {'query':<24}{'noisy count':>12}{'true count':>12}")
    for key in shown:
        print(f"  {key:<24}{counts[key]:>12,}{users_of[key]:>12,}")


def _searches() -> list[tuple[int, str]]:
    """(user, query) rows: queries of Zipf popularity, and a personal one for a fifth of the users.

    The seed fixes this data, not the job's noise.
    """
    generator = random.Random(0)
    queries = [f"{a} {b.replace('_', ' ')}" for a, b in itertools.product(_TOPICS.split(), _ASPECTS.split())]
    generator.shuffle(queries)
    popularity = list(itertools.accumulate(1 / rank**1.2 for rank in range(1, len(queries) + 1)))
    searches = []
    for user in range(_USERS):
        own = generator.choices(queries, cum_weights=popularity, k=generator.randint(1, 8))
        searches += [(user, query) for query in own]
        if generator.random() < 0.2:
            searches.append((user, f"where is my order {100_000 + user}"))
    return searches
