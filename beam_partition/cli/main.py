"""The entry point: picks a command, runs it quietly, and turns any failure into a line or two."""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence

from beam_partition.cli import console, failures
from beam_partition.cli.options.parser import Parser, suggestion
from beam_partition.cli.startup import importing, own_the_process
from beam_partition.version import __version__

COMMANDS = {
    "demo": "try it out: run a small job on generated data, and show the released keys",
    "select": "release the keys that enough users hold",
    "count": "release those keys, each with a noisy count of its users",
    "ledger": "show how much of a budget earlier runs have spent, as recorded by --ledger",
    "plan": "show how many users a key needs in order to be released (reads no data)",
    "compare": "try strategies and budgets on test data (prints exact figures, so NOT private)",
    "audit": "test beam-partition's own strategies for privacy leaks",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code.

    With no `argv` it reads `sys.argv`, takes this process to run nothing else, and tunes it for the command.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:
        own_the_process()
    verbose = "--verbose" in words or "--verbose=true" in words
    with console.verbose() if verbose else console.quiet(until_exit=argv is None):
        try:
            with _interruptible(), console.showing_warnings():
                code = _run(words) or 0
                sys.stdout.flush()
                return code
        except SystemExit as stop:  # From --help.
            return int(stop.code or 0)
        except BrokenPipeError:
            # Whoever read our output has left. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return failures.FAILED
        except (Exception, KeyboardInterrupt) as error:
            if verbose:
                traceback.print_exc()
            message, code = failures.describe(error)
            console.say(f"beam-partition: {message}")
            return code
        finally:
            # A cluster's job leaves gRPC streams behind. Python may hang if it frees those as it exits.
            if argv is None and "grpc" in sys.modules:
                gc.collect()


def _run(words: list[str]) -> int | None:
    name = words[0] if words else "--help"
    if name in ("-h", "--help", "--version"):
        print(f"beam-partition {__version__}" if name == "--version" else _overview())
        return None
    if name not in COMMANDS:
        raise ValueError(
            f"unknown command {name!r}{suggestion(name, COMMANDS)}; the commands are {', '.join(COMMANDS)}"
        )
    with importing():
        command = importlib.import_module(f"beam_partition.cli.commands.{name}_command")
        parser = Parser(prog=f"beam-partition {name}", description=command.__doc__)
        command.add_arguments(parser)
        parser.add_argument(
            "--verbose",
            action="store_true",
            help="show Beam's log and full stack traces, which may contain data",
        )
        args = parser.parse(words[1:])
    code: int | None = command.run(args)
    return code


def _overview() -> str:
    return "\n".join(
        [
            "usage: beam-partition COMMAND [options]",
            "",
            "Find the keys in (user, key) rows that can be published with differential privacy.",
            "",
            "A user is a person to protect. A key is a value that you want to publish, such as a search",
            "query, and to release it is to put it in the output. The budget (epsilon and delta) limits what",
            "the output can reveal about any one user. A strategy is a method of choosing the keys.",
            "",
            "commands:",
            *(f"  {name:<9}{summary}" for name, summary in COMMANDS.items()),
            "",
            "beam-partition COMMAND --help lists a command's options; --version shows the version.",
        ]
    )


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Treat `kill` like Ctrl-C, and recognise either even after Beam has wrapped it in another error."""
    received = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, interrupt)
        for number in (signal.SIGINT, signal.SIGTERM)
        if in_main_thread and signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    except Exception as error:
        if received:
            raise KeyboardInterrupt from error
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
