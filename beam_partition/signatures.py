"""Giving a public function keyword arguments that are described once, in a TypedDict, for several."""

from __future__ import annotations

import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, get_args

T = TypeVar("T")

_PLACE = re.compile(r"^( *)\{arguments\}$", re.MULTILINE)  # The line of a docstring that their help replaces.
_HELP_WIDTH = 100


class About(NamedTuple):
    """Annotates an argument in a TypedDict."""

    help: str
    default: Any = None


def takes(group: type) -> Callable[[T], T]:
    """Decorates a function, or a class whose `__init__` ends in `**arguments`.

    `help()` and `inspect.signature` then show every argument of the group, and any other is a TypeError. The
    function gets all of them, with their defaults filled in.
    """
    described = {name: get_args(hint) for name, hint in group.__annotations__.items()}

    def help_of_all(place: re.Match[str]) -> str:
        wrapper = textwrap.TextWrapper(_HELP_WIDTH, place[1], place[1] + "    ", break_on_hyphens=False)
        return "\n".join(wrapper.fill(f"{name}: {about.help}") for name, (_, about) in described.items())

    def decorate(subject: Any) -> Any:
        subject.__doc__ = subject.__doc__ and _PLACE.sub(help_of_all, subject.__doc__)
        if inspect.isfunction(subject):
            return _with_arguments(subject, described)
        subject.__init__ = _with_arguments(subject.__init__, described)
        return subject

    return decorate


def _with_arguments(function: Callable[..., Any], described: dict[str, Any]) -> Callable[..., Any]:
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=about.default, annotation=_short(kind)
        )
        for name, (kind, about) in described.items()
    ]
    whole = signature.replace(parameters=[*own, *shared])
    defaults = {each.name: each.default for each in shared}

    @functools.wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        if unknown := [name for name in named if name not in whole.parameters]:
            raise TypeError(f"{function.__qualname__}() got an unexpected keyword argument {unknown[0]!r}")
        return function(*positional, **defaults | named)

    call.__signature__ = whole  # type: ignore[attr-defined]
    return call


def _short(kind: Any) -> str:
    """A type as `help()` should show it, without the names of modules."""
    return re.sub(
        r"\w+\.(?=\w)", "", getattr(kind, "__forward_arg__", None) or inspect.formatannotation(kind)
    )
