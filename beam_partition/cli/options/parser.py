"""Argument parsing that tells our options from Beam's, and both from mistakes."""

from __future__ import annotations

import argparse
import difflib
import functools
import re
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

from beam_partition.cli.options.spelling import BeamWords, Words, options_of, with_value

T = TypeVar("T", int, float)

# How alike, by difflib's ratio from 0 to 1, a name must be to be suggested for a misspelt one. Round figures.
_ALIKE = 0.7
_VERY_ALIKE = 0.8  # One of our options that is this alike is preferred to any of Beam's.


class Parser(argparse.ArgumentParser):
    """A command's parser. It raises ValueError for a mistake, and can set Beam's options aside.

    It also takes what a Flex Template's launcher writes: --snake_case=value, and --flag=true.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._takes_beam_options = False
        self._one_file_options: set[str] = set()

    def refuse_a_second_file(self, option: str) -> None:
        """Make a bare word after this option's value an error.

        A shell turns a pattern into several words, and argparse would take all but the first for inputs.
        """
        self._one_file_options.add(option)

    def accept_beam_options(self) -> None:
        """Collect Beam's options in `args.beam_options`, which is empty only if none was typed."""
        self._takes_beam_options = True
        self.epilog = (
            "Beam's own options, such as --runner and --direct_num_workers, are passed on to Beam. "
            "Put options that only your runner knows at the end, after a separate -- (two dashes)."
        )

    def parse(self, words: list[str]) -> argparse.Namespace:
        """Use in place of `parse_args`. Inputs and options may come in any order."""
        end = words.index("--") if "--" in words else len(words)
        if not self._takes_beam_options:
            return self.parse_intermixed_args(self._separate(words[:end], [])[0] + words[end:])
        ours, beams = self._separate(words[:end], words[end + 1 :])
        args = self.parse_intermixed_args(ours)
        args.beam_options = beams
        return args

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")

    # Beam's option classes call this on the parser of `parser_of_beam`.
    add_value_provider_argument = argparse.ArgumentParser.add_argument

    def _separate(self, mixed: list[str], for_runner: list[str]) -> tuple[list[str], list[str]]:
        """Our words and Beam's, from those before a lone -- (`mixed`) and after it (`for_runner`)."""
        ours = Words(self)
        # Beam is imported only when one of its options may have been typed.
        beam_parser = functools.cache(lambda: parser_of_beam(self.prog))
        beams = functools.cache(lambda: BeamWords(beam_parser()))
        uses_beam = bool(for_runner)

        rest = deque(mixed)
        while rest:
            word = rest.popleft()
            if not word.startswith("--"):
                if len(ours.words) > 1 and (option := ours.words[-2]) in self._one_file_options:
                    raise ValueError(
                        f"{word} follows the file of {option}; name an input before {option}, "
                        "and give several files as a pattern in quotes or a list with commas"
                    )
                ours.words.append(word)
            elif name := ours.spelling(word):
                ours.add(name, word, rest)
            elif self._takes_beam_options and (name := beams().spelling(word)):
                beams().add(name, word, rest)
                uses_beam = True
            else:
                self._refuse(word.partition("=")[0], beams().options if self._takes_beam_options else ())

        # A wrapper, such as the Compose file, adds its own lone -- after the user's.
        rest = deque(word for word in for_runner if word != "--")
        while rest:
            word = rest.popleft()
            if not re.match(r"--\w", word):
                raise ValueError(f"only options that begin with -- may follow the lone --, got {word!r}")
            if name := beams().spelling(word):
                beams().add(name, word, rest)
            elif name := ours.spelling(word):
                raise ValueError(f"{name} is not Beam's option; put it before the lone --")
            else:
                beams().words.append(with_value(word, rest))

        if not uses_beam:
            return ours.words, []
        beam_parser().parse_known_args(beams().words)  # Only to raise for a bad value.
        # A flag that is false leaves no word, and still asks for Beam.
        return ours.words, beams().words or ["--runner=DirectRunner"]

    def _refuse(self, name: str, beam_options: Iterable[str]) -> NoReturn:
        ours = options_of(self)
        hint = suggestion(name, ours, _VERY_ALIKE) or suggestion(name, [*ours, *beam_options])
        if self._takes_beam_options and not hint:
            raise ValueError(f"unknown option {name}; if only your runner knows it, put it after a lone --")
        raise ValueError(f"unknown option {name}{hint}")


def suggestion(typed: str, known: Iterable[str], likeness: float = _ALIKE) -> str:
    """The words "(did you mean X?)" after a space, to append to a message. Empty if no name is close."""
    close = difflib.get_close_matches(typed, list(known), n=1, cutoff=likeness)
    return f" (did you mean {close[0]}?)" if close else ""


def comma_separated(words: Iterable[str] | None) -> tuple[str, ...]:
    r"""The items of an option that may be repeated or hold a list, where \, is a comma within an item."""
    return tuple(item.replace("\\,", ",") for word in words or () for item in re.split(r"(?<!\\),", word))


def sorted_numbers(kind: Callable[[str], T], option: str, words: Iterable[str]) -> list[T]:
    """The distinct numbers that an option lists, in rising order."""
    try:
        return sorted(set(map(kind, comma_separated(words))))
    except ValueError:
        raise ValueError(f"{option} takes numbers, got {' '.join(words)}") from None


def parser_of_beam(prog: str = "beam-partition") -> Parser:
    """A parser that has all of Beam's own options."""
    from apache_beam.options.pipeline_options import PipelineOptions

    parser = Parser(prog=prog, add_help=False, conflict_handler="resolve")
    for options in PipelineOptions.__subclasses__():
        if options.__module__.startswith("apache_beam."):
            # Despite its underscore, this is Beam's documented way to declare options.
            options._add_argparse_args(parser)  # type: ignore[arg-type]
    return parser
