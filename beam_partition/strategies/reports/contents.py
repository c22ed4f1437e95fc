"""The fields of a report, which its text and its dp_accounting event are made from."""

from __future__ import annotations

import dataclasses
from typing import Any

from beam_partition.version import __version__

FORMAT_VERSION = 3


@dataclasses.dataclass(frozen=True, repr=False)
class ReportContents:
    """The base of `Report`, whose docstring describes each field."""

    transform: str
    private: bool
    guarantee: str
    parameters: dict[str, Any]
    budget: dict[str, Any] | None = None
    survey: dict[str, Any] | None = None
    branches: list[list[dict[str, Any]]] = dataclasses.field(default_factory=list)
    version: str = __version__
    follow_up: dict[str, Any] | None = None
    summary: dict[str, Any] | None = None
    format_version: int = FORMAT_VERSION
    run: dict[str, Any] | None = None
