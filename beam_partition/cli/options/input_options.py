"""The options that say what to read."""

from __future__ import annotations

import argparse
import contextlib
import glob
import itertools
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace

from beam_partition.cli.options.parser import Parser, comma_separated
from beam_partition.errors import InputError
from beam_partition.inputs.files import formats, storage
from beam_partition.inputs.files.request import FORMATS, ONE_KIND_OF_KEY, QUOTES, STANDARD_INPUT, ReadRequest
from beam_partition.inputs.key_sets import KeySets, key_sets, rollup
from beam_partition.inputs.text.options import TOKENIZERS, as_ngrams

_STANDARD_INPUT_NAMES = ("-", "/dev/stdin")
_COPY_BYTES = 1 << 20  # Of standard input at a time. A round figure.
INPUT_USAGE = "INPUT... --user COL... (--key COL... | --text COL)"


def add_input_options(parser: Parser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="files, folders, Delta tables or patterns; - is standard input",
    )
    add(
        "--input",
        action="append",
        metavar="INPUT",
        help="another way to give INPUT; separate several with commas",
    )
    add(
        "--user",
        nargs="+",
        action="append",
        required=True,
        metavar="COL",
        help="the column or columns that identify the user, who is the person to protect",
    )
    add(
        "--key",
        nargs="+",
        action="extend",
        metavar="COL",
        help="the column or columns of the key, which is the value that you want to publish",
    )
    add(
        "--rollup",
        nargs="+",
        action="extend",
        metavar="COL",
        help="in place of --key: make keys at every level, as SQL's ROLLUP does; name the coarsest column "
        "first, so that 'country city' gives both countries and (country, city) pairs",
    )
    add(
        "--key-set",
        nargs="+",
        action="append",
        metavar="COL",
        help="in place of --key: make keys from several sets of columns, as SQL's GROUPING SETS does; "
        "repeat the option for each set, or put ; between the sets",
    )
    add("--text", metavar="COL", help="in place of --key: a column of text whose words are the keys")
    add(
        "--tokenizer",
        choices=TOKENIZERS,
        help="how --text is split: words (default) drops punctuation and ignores case; whitespace only "
        "splits at spaces",
    )
    add(
        "--ngrams",
        metavar="N",
        help="with --text: make keys of N consecutive words, or of a range of lengths such as 1-3 "
        "(default: 1)",
    )
    add(
        "--drop-missing-users",
        action="store_true",
        help="skip rows with no user; by default they stop the run",
    )
    add(
        "--drop-bad-rows",
        action="store_true",
        help="skip rows with no user, and also rows that are too long or cannot be read",
    )
    add = parser.add_argument_group("unusual files").add_argument
    add("--format", choices=FORMATS, help="the files' format, if their names do not show it")
    add("--encoding", help="the encoding of text files that have no byte-order mark (default: utf-8)")
    add(
        "--delimiter",
        metavar="CHAR",
        help="the character between the cells of CSV files (default: whichever of comma, tab, ; or | the "
        "header uses)",
    )
    add(
        "--quotes",
        choices=QUOTES,
        help='how CSV files put a quote in a quoted cell: "" or, as Spark does, \\"',
    )
    add(
        "--no-quotes",
        action="store_true",
        help="treat quotes as ordinary characters; the same as --quotes none",
    )
    add("--columns", metavar="A,B,...", help="the names of the columns of CSV files that have no header")
    add("--keys-as-text", action="store_true", help="make every key text, whatever its type in the files")


def read_request(args: argparse.Namespace) -> ReadRequest:
    """The request that the input options describe."""
    typed, inputs = _users_and_inputs(args)
    users = tuple(dict.fromkeys(comma_separated(typed)))
    for flag, words in (("--key", args.key), ("--rollup", args.rollup)):
        if not inputs and len(words or ()) > 1:
            raise ValueError(f"name the input before {flag}, which takes every word after it as a column")
    sets = _key_sets(args)
    if args.text is None and (args.tokenizer or args.ngrams):
        raise ValueError("--tokenizer and --ngrams go with --text")
    if args.no_quotes and args.quotes not in (None, "none"):
        raise ValueError("give --quotes or --no-quotes, but not both")
    return ReadRequest(
        inputs=inputs,
        user=users,
        user_as_typed=() if typed == users else typed,
        keys=sets.columns if sets else comma_separated(args.key),
        key_sets=sets,
        text=args.text,
        tokenizer=args.tokenizer or "words",
        ngrams=as_ngrams("--ngrams", args.ngrams or 1),
        drop_missing_users=args.drop_missing_users,
        drop_bad_rows=args.drop_bad_rows,
        keys_as_text=args.keys_as_text,
        format=args.format,
        encoding=args.encoding,
        delimiter="\t" if args.delimiter in ("tab", "\\t") else args.delimiter,
        quotes="none" if args.no_quotes else args.quotes,
        columns=comma_separated(args.columns and [args.columns]),
    )


@contextlib.contextmanager
def with_paths(request: ReadRequest, is_local: bool = True) -> Iterator[ReadRequest]:
    """The request with absolute paths. Standard input is saved to a private file, since readers seek."""
    with contextlib.ExitStack() as cleanup:
        saved = None
        if any(name in _STANDARD_INPUT_NAMES for name in request.inputs):
            if not is_local:
                raise ValueError(f"a cluster's workers cannot read {STANDARD_INPUT}; save it to a file")
            saved = os.path.join(cleanup.enter_context(tempfile.TemporaryDirectory()), "input")
            _save_standard_input(saved)
        inputs = (
            saved if saved and name in _STANDARD_INPUT_NAMES else storage.absolute(name)
            for name in request.inputs
        )
        yield replace(request, inputs=tuple(inputs), saved_input=saved)


def _key_sets(args: argparse.Namespace) -> KeySets | None:
    if sum(each is not None for each in (args.key, args.text, args.rollup, args.key_set)) > 1:
        raise ValueError(ONE_KIND_OF_KEY)
    if args.key_set:
        # A template's launcher can give an option only once, so one word may hold several sets.
        typed = (",".join(_columns_and_inputs(words)[0]) for words in args.key_set)
        words = [each for word in typed for each in re.split(r"(?<!\\);", word)]
        return key_sets(*(comma_separated([word.replace("\\;", ";")]) if word else () for word in words))
    return rollup(*comma_separated(args.rollup)) if args.rollup else None


def _users_and_inputs(args: argparse.Namespace) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The user columns as typed, and the inputs.

    An input may come straight after --user or --key-set, where argparse takes it for another column.
    """
    users, inputs = [], [*args.inputs, *comma_separated(args.input)]
    for columns, later in map(_columns_and_inputs, args.user):
        users += columns
        inputs += later
    inputs += [word for words in args.key_set or () for word in _columns_and_inputs(words)[1]]
    if not inputs and len(args.user[-1]) > 1 and len(args.key or args.rollup or ()) < 2:
        # No word looked like an input, so the last is a folder that only workers have, or a misspelt one.
        inputs.append(args.user[-1][-1])
        users.pop()
    return tuple(dict.fromkeys(users)), tuple(inputs)


def _columns_and_inputs(words: list[str]) -> tuple[list[str], list[str]]:
    first, *rest = words
    more = list(itertools.takewhile(lambda word: not _is_like_an_input(word), rest))
    return [first, *more], rest[len(more) :]


def _is_like_an_input(word: str) -> bool:
    is_path = (
        "/" in word or os.sep in word or glob.has_magic(word) or os.path.lexists(os.path.expanduser(word))
    )
    return is_path or word in _STANDARD_INPUT_NAMES or formats.format_by_suffix(word) is not None


def _save_standard_input(path: str) -> None:
    try:
        if sys.stdin is None or sys.stdin.isatty():
            raise OSError("nothing is piped to it")
        with open(path, "wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file, _COPY_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {STANDARD_INPUT}: {error}") from None
