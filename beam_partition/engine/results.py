"""What the in-memory calls return: a list or a dict that also gives a table, and is short in a notebook."""

from __future__ import annotations

import heapq
import html
from typing import Any

import pyarrow as pa

from beam_partition.outputs.formats import escaped
from beam_partition.outputs.frames import KeyFrame
from beam_partition.plurals import several
from beam_partition.strategies.counts.summary import Summary, in_sentences

# What a notebook shows. Both are round figures.
_KEYS_SHOWN = 10
_LONGEST_CELL = 60  # Characters.


class _Result:
    summary: Summary
    _frame: KeyFrame

    def to_arrow(self) -> pa.Table:
        """An Arrow table, with the key's own column names and types. Counts add count, low and high.

        Those last two are the ends of each count's 95% interval: see `Summary.interval`.
        """
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """The columns of `to_arrow`, as a pandas frame."""
        import pandas  # type: ignore[import-untyped,unused-ignore]

        table = self.to_arrow()
        frame = table.to_pandas(integer_object_nulls=True)
        for name, column in zip(table.column_names, table.columns, strict=True):
            if column.null_count and pa.types.is_integer(column.type):  # Floats would round long keys.
                frame[name] = pandas.array(frame[name], str(column.type).title().replace("Ui", "UI"))
        return frame

    def to_polars(self) -> Any:
        """The columns of `to_arrow`, as a Polars frame."""
        import polars  # type: ignore[import-not-found,unused-ignore]

        return polars.from_arrow(self.to_arrow())

    def _preview(self) -> tuple[str, list[list[str]]]:
        """A title, and the cells of a few rows below those of a header."""
        raise NotImplementedError

    def _key_cells(self, keys: list[Any]) -> list[list[str]]:
        rows = [self._frame.names or ["key"], *(key if self._frame.is_tuple else [key] for key in keys)]
        texts = [["null" if cell is None else escaped(cell) for cell in row] for row in rows]
        return [[t if len(t) <= _LONGEST_CELL else f"{t[:_LONGEST_CELL]}..." for t in row] for row in texts]

    def _notes(self) -> str:
        return " ".join(in_sentences(self.summary.to_dict())) if hasattr(self, "summary") else ""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """For IPython, in place of the `repr` with every key."""
        title, rows = self._preview()
        widths = [max(map(len, column)) for column in zip(*rows, strict=False)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        printer.text("\n".join(filter(None, [title, *lines, self._notes()])))

    def _repr_html_(self) -> str:
        title, (header, *rows) = self._preview()

        def line(tag: str, cells: list[str]) -> str:
            # Notebooks would read text between two dollar signs as a formula.
            return "".join(f"<{tag}>{html.escape(c).replace('$', '<span>$</span>')}</{tag}>" for c in cells)

        body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
        table = f"<table><thead><tr>{line('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        return f"<div>{line('p', [title])}{table}{line('p', [self._notes()])}</div>"


class Keys(_Result, list[Any]):
    """Released keys. With `estimate_coverage` they have the `summary` of their run."""

    def to_arrow(self) -> pa.Table:
        return self._frame.table(self)

    def _preview(self) -> tuple[str, list[list[str]]]:
        shown = f" The first {_KEYS_SHOWN}:" * (len(self) > _KEYS_SHOWN)
        return f"{several(len(self), 'key')} released.{shown}", self._key_cells(self[:_KEYS_SHOWN])


class Counts(_Result, dict[Any, int]):
    """Released keys and their noisy counts, with the `summary` of their run."""

    def to_arrow(self) -> pa.Table:
        intervals = self.summary.intervals(self.values())
        ends = [[interval[end] for interval in intervals] for end in (0, 1)]
        return self._frame.table(list(self), [list(self.values()), *ends])

    def _preview(self) -> tuple[str, list[list[str]]]:
        top = heapq.nlargest(_KEYS_SHOWN, self, key=self.__getitem__)
        numbers = [["count", "95% interval"]]
        for key in top:
            low, high = self.summary.interval(self[key])
            numbers.append(
                [f"{self[key]:,}", f"{low:,} to {high:,}" if type(high) is int else f"{low:,} or more"]
            )
        shown = f" The {_KEYS_SHOWN} largest:" * (len(self) > _KEYS_SHOWN)
        rows = [[*key, *rest] for key, rest in zip(self._key_cells(top), numbers, strict=True)]
        return f"{several(len(self), 'key')} released, with noisy counts of their users.{shown}", rows


def keys_of(released: list[Any], frame: KeyFrame, summary: Summary | None) -> Keys:
    keys = Keys(released)
    keys._frame = frame
    if summary:
        keys.summary = summary
    return keys


def counts_of(released: list[tuple[Any, int]], frame: KeyFrame, summary: Summary) -> Counts:
    counts = Counts(released)
    counts._frame, counts.summary = frame, summary
    return counts
