"""Standard error, kept for our own messages.

Beam writes there through logging, warnings, bare tracebacks, gRPC, worker processes and handlers that run at
exit. Only closing off the descriptor stops them all, so commands must speak through `say`.
"""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TextIO

from beam_partition.errors import InputWarning

_STDERR = 2  # Its file descriptor.
_real_stderrs: list[TextIO] = []  # The copy that each open `quiet` has made of standard error.


def stream() -> TextIO:
    """Where the command's own messages go."""
    # A caller that has replaced sys.stderr wants our messages there.
    return _real_stderrs[-1] if _real_stderrs and sys.stderr is sys.__stderr__ else sys.stderr


def say(text: str, end: str = "\n") -> None:
    print(text, end=end, file=stream(), flush=True)


@contextlib.contextmanager
def verbose() -> Iterator[None]:
    """In place of `quiet`: leave standard error open, and turn on Beam's log."""
    logging.basicConfig(level=logging.INFO)
    yield


@contextlib.contextmanager
def quiet(until_exit: bool) -> Iterator[None]:
    """Discard all on standard error but `say`. With `until_exit` it stays closed after the block."""
    with open(os.dup(_STDERR), "w", errors="backslashreplace") as real:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), _STDERR)
        _real_stderrs.append(real)
        logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            _real_stderrs.pop()
            if not until_exit:
                logging.disable(logging.NOTSET)
                os.dup2(real.fileno(), _STDERR)


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """Say each InputWarning once, on a line of its own. Other warnings go where they did."""
    said: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, InputWarning):
            show_others(message, category, *rest, **named)
        elif str(message) not in said:
            said.add(str(message))
            say(f"beam-partition: warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        show_others, warnings.showwarning = warnings.showwarning, show
        yield
