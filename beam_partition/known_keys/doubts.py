"""Warnings about a list of known keys that can be read, but may not hold what was meant.

A known key that is spelled unlike the data's is published beside it, and saves no budget. Only the public
list is read here: a warning that depended on the rows would reveal something of them.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import warn
from beam_partition.inputs import fields
from beam_partition.inputs.names.encoding import FAULT, decode
from beam_partition.inputs.text.words import spaced_words
from beam_partition.kernels.name_columns import Column
from beam_partition.known_keys.key_columns import KeyColumns

_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_RESTORE = "if so, export the list again with the column as text"
# Whole cells, as a spreadsheet saves them.
_REWRITTEN = {
    r"-?[1-9]([.,][0-9]+)?E\+[0-9]{2}": f"looks like a long number that a spreadsheet rounded; {_RESTORE}",
    rf"[0-9]{{1,2}}-{_MONTH}(-[0-9]{{2}})?|{_MONTH}-[0-9]{{2}}|[0-9]{{1,2}}/[0-9]{{1,2}}/[0-9]{{2,4}}"
    r"( [0-9]{1,2}:[0-9]{2})?": f"looks like a date that a spreadsheet rewrote; {_RESTORE}",
    r"#(NAME\?|VALUE!|REF!|DIV/0!|NUM!|N/A)": f"looks like a spreadsheet's error value; {_RESTORE}",
}
_WIDENED = {
    r"-?[0-9]+\.0": "looks like a whole number that pandas made a float, because its column has empty cells; "
    "if so, read the list with dtype=str"
}
# What é, ß or ’ become when UTF-8 is opened as Windows-1252 and saved again.
_MISDECODED = re.compile("[ÂÃ][\xa0-\xbf‚ƒ„…†‡ˆ‰Š‹ŒŽ˜™š›œžŸ€]|â€|ï»¿")
_TOTAL = re.compile(r"(grand )?totals?:?|sum")
_IS_TOTAL = "looks like a total row, and is published as a key; delete it if it is not one"

Place = Callable[[int], str]  # From a row's index to words such as "known.csv, line 7".


class Doubts:
    """Reads one list in order, and warns once of each kind of doubt."""

    def __init__(
        self, key: KeyColumns, may_have_header: bool = True, is_words: bool = False, has_gaps: bool = False
    ) -> None:
        """With `is_words`, the data's keys are the folded words of a text.

        With `has_gaps`, they are text, and the list has the empty cells of several sets of keys.
        """
        self._rewritten = _REWRITTEN | _WIDENED if has_gaps else _REWRITTEN
        self._key, self._may_have_header, self._is_words = key, may_have_header, is_words
        self._said: set[str] = set()
        self._last: tuple[str, list[str]] | None = None  # The place and the texts of the latest row.

    def note(self, parts: Sequence[Column], place: Place, is_start: bool = True) -> None:
        """Checks some more rows, given as whole keys or as a column for each part.

        `is_start` is false if the list has earlier rows that this object does not see.
        """
        if not parts or not (count := len(parts[0].index)):
            return
        if self._last is None and is_start:
            self._note_first(_texts_at(parts, 0), place(0))
        self._last = place(count - 1), _texts_at(parts, count - 1)
        for part in parts:
            for name, doubt in self._doubts_in(part.names):
                if doubt not in self._said:
                    self._say(place(int((part.index == name).argmax())), doubt)

    def note_end(self) -> None:
        """Checks the latest row as the list's last."""
        # pandas names its total row "All".
        if self._last and (_is_total(self._last[1]) or self._last[1][:1] == ["All"]):
            self._say(self._last[0], _IS_TOTAL)

    def _note_first(self, texts: list[str], place: str) -> None:
        names = {fields.loose(n) for name in self._key.names for n in (name, fields.identifier(name))}
        is_header = bool(texts) and set(map(fields.loose, texts)) <= {*names, "key", "keys"}
        if is_header and self._may_have_header:
            self._say(place, "looks like a header, and is published as a key; delete it if it is not one")
        elif _is_total(texts):
            self._say(place, _IS_TOTAL)

    def _doubts_in(self, names: pa.LargeBinaryArray) -> Iterator[tuple[int, str]]:
        """Yields (the index of a name, a doubt about it)."""
        for cell, doubt in self._rewritten.items():
            # A text has the tag "s". Within a tuple, each part follows its length and a colon.
            is_found = pc.match_substring_regex(names, rf"(^|:)s({cell})($|[0-9]+:)")
            if (index := pc.index(is_found, True).as_py()) >= 0:
                yield index, doubt
        is_plain = pc.match_substring_regex(names, r"^[a-z0-9 ]*$" if self._is_words else r"^[\x00-\x7f]*$")
        for index in pc.indices_nonzero(pc.invert(is_plain)).to_pylist():
            text = names[index].as_py()[1:].decode(errors="replace")
            if _MISDECODED.search(text):
                yield index, "looks like UTF-8 that was opened in another encoding; export the list again"
            elif self._is_words and spaced_words(text) != text:
                yield (
                    index,
                    "is not in the form that the tokenizer gives words, lower case and NFKC, so none matches",
                )
            elif not unicodedata.is_normalized("NFC", text):
                yield index, "is not in the Unicode form NFC, so it matches only rows that spell it alike"

    def _say(self, place: str, doubt: str) -> None:
        if doubt not in self._said:
            self._said.add(doubt)
            warn(f"{place}: the key {doubt}")


def _texts_at(parts: Sequence[Column], row: int) -> list[str]:
    """The parts of one row's key that are text."""
    names = [part.names[part.index[row]].as_py() for part in parts]
    keys: list[Any] = [decode(name) for name in names if not name.startswith(FAULT)]
    values = (value for key in keys for value in (key if isinstance(key, tuple) else (key,)))
    return [value for value in values if isinstance(value, str)]


def _is_total(texts: list[str]) -> bool:
    # A spreadsheet writes a capital, which tells its row from the word "total" in a vocabulary.
    return bool(texts) and texts[0][:1].isupper() and bool(_TOTAL.fullmatch(fields.loose(texts[0])))
