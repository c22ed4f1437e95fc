"""Where a total's spending is recorded: in this process, or in a ledger that outlasts it."""

from __future__ import annotations

import os
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from beam_partition.privacy.budgets.ledger_file import LedgerFile, Stored
from beam_partition.privacy.budgets.statement import Statement, Terms

Change = Callable[[Statement], Statement]

# Round figures. A write fails only when another run's succeeds, so hundreds of runs can start at once.
_MOST_ATTEMPTS = 1000
_LONGEST_PAUSE_SECONDS = 0.5
_LOCK = threading.Lock()  # One for all records in memory, since a lock inside one could not be pickled.


class InMemory:
    """A record that ends with this process. A copy in another process cannot be spent."""

    def __init__(self, terms: Terms) -> None:
        self._statement = Statement(terms)
        self._process: int | None = os.getpid()

    def read(self) -> Statement:
        return self._statement

    def update(self, change: Change) -> None:
        if self._process != os.getpid():
            raise ValueError(
                "this is a pickled or forked copy of a budget, and the original would not know what it "
                "spent: apply the selection in the process that made the budget, or give it a ledger"
            )
        with _LOCK:
            self._statement = change(self._statement)

    def __getstate__(self) -> dict[str, Any]:
        # Pickling must work, because Beam pickles whatever a main module or a closure holds.
        return {**vars(self), "_process": None}


@dataclass(frozen=True)
class Ledger:
    """A record in a file. `terms` are the caller's, and start the ledger if there is none yet."""

    file: LedgerFile
    terms: Terms

    def read(self) -> Statement:
        """Raises ValueError if the ledger is damaged, or is for another total."""
        return self._statement_in(self.file.read())

    def update(self, change: Change) -> None:
        """Applies the change to the latest statement, and returns once that is stored.

        A write may succeed though its answer is lost, so making the change twice must equal making it once.
        """
        for attempt in range(_MOST_ATTEMPTS):
            stored = self.file.read()
            before = self._statement_in(stored)
            after = change(before)
            if stored and after == before:
                return self.file.check_conditions(stored)  # As a write does, so that no retry gets around it.
            if self.file.replace(stored, after.to_json()):
                return None
            time.sleep(random.SystemRandom().uniform(0, min(0.01 * (attempt + 1), _LONGEST_PAUSE_SECONDS)))
        raise OSError(f"the ledger {self.file.path} is too busy to be written: try again")

    def _statement_in(self, stored: Stored | None) -> Statement:
        if stored is None:
            return Statement(self.terms)
        statement = parsed(self.file, stored)
        if (statement.terms.total, statement.terms.periods) != (self.terms.total, self.terms.periods):
            raise ValueError(
                f"the ledger {self.file.path} is for another total: it has {statement.terms}, and this run "
                f"has {self.terms}. All runs on one ledger must give the same budget and periods"
            )
        return statement


def parsed(file: LedgerFile, stored: Stored) -> Statement:
    try:
        return Statement.from_json(stored.data)
    except ValueError as error:
        raise ValueError(f"the ledger {file.path} {error}") from None
