"""One small adapter for each library's tables. Only the requested columns are ever converted."""

from __future__ import annotations

import decimal
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.errors import SchemaError
from beam_partition.inputs import fields
from beam_partition.inputs.names import arrow_types, times
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.names.values import OUT_OF_RANGE, Unreadable, by_type, qualified

# The most that is encoded at once. Both are round figures that trade memory against the cost of each batch.
BATCH_ROWS = 1 << 20
BATCH_BYTES = 1 << 25


class Table(ABC):
    """The same view of a table from any library. `data` is the library's own object."""

    def __init__(self, data: Any) -> None:
        self.data = data

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the top-level columns."""

    @abstractmethod
    def column(self, name: str) -> tuple[pa.Field | None, Any]:
        """(Arrow field, Arrow array) for exactly this name, or (None, list) if it holds Python objects."""

    @abstractmethod
    def records(self) -> Iterable[dict[Any, Any]]:
        """The rows as dicts, for a caller's `user` or `key` function."""

    def rows(self, start: int, stop: int) -> Table:
        return type(self)(self.data[start:stop])

    def filtered(self, kept: np.ndarray) -> Any:
        """The library's own table of the rows where `kept` is true."""
        return self.data.filter(kept)

    def compacted(self) -> Table:
        """The same rows, in a form that is pickled without the table that they are a slice of."""
        return self

    def size_of(self, names: Iterable[str]) -> int:
        """The bytes in these columns, or 0 if that is not cheap to know."""
        return 0

    def slices(self, names: Iterable[str]) -> Iterator[Table]:
        """The table in slices where the fields `names`, or else all, have a bounded size.

        An empty table gives one slice, so that its columns are checked too.
        """
        wanted = {outer for name in names for outer, _ in fields.readings(name, self.names)}
        count = len(self.data)
        parts = max(1, -(-count // BATCH_ROWS), -(-self.size_of(wanted or self.names) // BATCH_BYTES))
        step = max(1, -(-count // parts))
        return (self.rows(start, start + step) for start in range(0, max(count, 1), step))

    def values(self, name: str, role: str) -> Values:
        """The values of the field that a caller's name means. Raises SchemaError if it cannot be used."""
        for outer, inner in fields.readings(name, self.names):
            field, values = self.column(outer)
            if field is None:
                return values if inner is None else [fields.look_up(value, inner) for value in values]
            path = [] if inner is None else fields.path_in(field, inner)
            if path is not None:
                for refused in arrow_types.refused_types([field, *path][-1]):
                    raise refusal(role, name, refused)
                return fields.values_at(values, path)
        raise fields.missing(role, name, self.names)


def refusal(role: str, name: str, type_name: object) -> SchemaError:
    """The error for a column whose type is not accepted."""
    is_map = str(type_name).startswith("map<")
    advice = f"name one of its entries, as {name}.ENTRY" if is_map else "convert it to text first"
    return SchemaError(f"the column {name!r} has the type {type_name}, which cannot be a {role}; {advice}")


class ArrowTable(Table):
    @property
    def names(self) -> list[str]:
        return list(self.data.schema.names)

    def column(self, name: str) -> tuple[pa.Field | None, Any]:
        field = self.data.schema.field(name)
        return field, arrow_types.intervals_as_text(field, _in_one_piece(self.data.column(name)))

    def records(self) -> Iterable[dict[Any, Any]]:
        columns = map(_python_column, self.data.schema, self.data.columns)
        return (dict(zip(self.names, row, strict=True)) for row in zip(*columns, strict=True))

    def filtered(self, kept: np.ndarray) -> Any:
        try:
            return self.data.filter(pa.array(kept))
        except pa.ArrowNotImplementedError:  # Arrow cannot filter views, but it can join slices of them.
            edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2).tolist()
            return self._joined(edges or [(0, 0)])

    def compacted(self) -> Table:
        return ArrowTable(self._joined([(0, len(self.data))]))

    def _joined(self, ranges: Iterable[Sequence[int]]) -> Any:
        """A copy of the rows in these (start, stop) ranges, which shares no buffer with the table."""
        table = pa.table(self.data)
        slices = pa.concat_tables([table[start:stop] for start, stop in ranges])
        columns = [pa.concat_arrays(column.chunks or [pa.nulls(0, column.type)]) for column in slices.columns]
        return type(self.data).from_arrays(columns, schema=table.schema)

    def size_of(self, names: Iterable[str]) -> int:
        columns = [
            column for name, column in zip(self.names, self.data.columns, strict=True) if name in names
        ]
        try:
            return sum(column.nbytes for column in columns)
        except pa.ArrowException:  # Arrow cannot measure a slice of views.
            return 0


class PandasTable(Table):
    @property
    def names(self) -> list[str]:
        columns = [str(name) for name in self.data.columns]
        levels = [str(name) for name in self.data.index.names if name is not None]
        return columns + [name for name in levels if name not in columns]

    def column(self, name: str) -> tuple[pa.Field | None, Any]:
        position, frame = self.names.index(name), self.data
        if position < frame.shape[1]:
            values = _pandas_values(frame.iloc[:, position], name)
        else:
            level = list(map(str, frame.index.names)).index(name)
            values = _pandas_values(frame.index.get_level_values(level).to_series(), name)
        return None if isinstance(values, list) else pa.field(name, values.type), values

    def records(self) -> Iterable[dict[Any, Any]]:
        # A function may ask for a numbered column by its number or by its text.
        texts = {str(name): name for name in self.data.columns if str(name) not in self.data.columns}
        rows = self.data.to_dict("records")
        return (
            ({**row, **{text: row[name] for text, name in texts.items()}} for row in rows) if texts else rows
        )

    def rows(self, start: int, stop: int) -> Table:
        return PandasTable(self.data.iloc[start:stop])

    def filtered(self, kept: np.ndarray) -> Any:
        return self.data[kept]


class PolarsTable(Table):
    @property
    def names(self) -> list[str]:
        return list(self.data.columns)

    def column(self, name: str) -> tuple[pa.Field | None, Any]:
        series = self.data.get_column(name)
        # To Arrow, an object is its address in memory, and a 128-bit integer is unknown.
        if any(kind in str(series.dtype) for kind in ("Object", "Int128")):
            return None, series.to_list()
        table = series.to_frame().to_arrow()
        return table.schema.field(0), _in_one_piece(table.column(0))

    def records(self) -> Iterable[dict[Any, Any]]:
        rows: Iterable[dict[Any, Any]] = self.data.iter_rows(named=True)
        return rows


_ADAPTERS = {
    "pyarrow.Table": ArrowTable,
    "pyarrow.RecordBatch": ArrowTable,
    "pandas.DataFrame": PandasTable,
    "polars.DataFrame": PolarsTable,
}


@by_type
def adapter_of(kind: Any) -> type[Table] | None:
    """The adapter for a class of table, or None for any other class."""
    return next((_ADAPTERS[name] for name in map(qualified, kind.__mro__) if name in _ADAPTERS), None)


def elements_of(data: Any, names: Iterable[str]) -> Iterable[Any]:
    """The rows or tables in the `data` of an in-memory call. With no `names`, every column is needed."""
    kind = type(data)
    if adapter_of(kind):
        return [data]
    if qualified(kind) == "polars.LazyFrame":
        available = data.collect_schema().names()
        found = [[outer for outer, _ in fields.readings(name, available)] for name in names]
        return [(data.select(sorted(set(sum(found, [])))) if found and all(found) else data).collect()]
    if qualified(kind).startswith("pyarrow.") and hasattr(data, "to_batches"):  # A Dataset or a Scanner.
        scanned: Iterable[pa.RecordBatch] = data.to_batches()
        return scanned
    if isinstance(data, Iterable) and not isinstance(data, str | bytes | Mapping):
        return data
    if hasattr(kind, "__arrow_c_stream__"):
        batches: Iterable[pa.RecordBatch] = pa.RecordBatchReader.from_stream(data)
        return batches
    raise SchemaError(f"data must be a table, or an iterable of rows or pairs, not a {kind.__name__}")


def empty_table_of(data: Any) -> Table | None:
    """The columns of the `data` of an in-memory call, with no rows. None if only its rows can tell them."""
    if adapter := adapter_of(type(data)):
        return adapter(data).rows(0, 0)
    if qualified(type(data)) == "polars.LazyFrame":
        return PolarsTable(data.clear().collect())
    schema = getattr(data, "projected_schema", None) or getattr(data, "schema", None)
    return ArrowTable(schema.empty_table()) if isinstance(schema, pa.Schema) else None


def _in_one_piece(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Joins the chunks of a nested column, so that its fields can be picked. Others may stay in chunks."""
    if isinstance(column, pa.ChunkedArray) and (column.num_chunks == 1 or pa.types.is_nested(column.type)):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def _python_column(field: pa.Field, column: pa.Array | pa.ChunkedArray) -> list[Any]:
    name = arrow_types.extension_name(field) or ""
    # Arrow would give the storage of these.
    if (name.startswith("pandas.") or name == "variant") and any(arrow_types.refused_types(field)):
        return [Unreadable(str(refusal("key", field.name, name)))] * len(column)
    column = arrow_types.intervals_as_text(field, column)
    if (kind := times.with_usable_zone(column.type)) != column.type:
        column = column.cast(kind)
    try:
        values: list[Any] = column.to_pylist()
    except (OverflowError, ValueError):
        values = list(map(_python_value, column))
    return values


def _python_value(scalar: pa.Scalar) -> Any:
    try:
        return scalar.as_py()
    except OverflowError:
        return OUT_OF_RANGE
    except ValueError:
        return Unreadable(f"a value of the type {scalar.type} has no Python form")


def _pandas_values(series: Any, name: str) -> Any:
    """A Series as an Arrow array, or as a list if it holds Python objects."""
    kind = qualified(type(series.dtype))
    if kind == "pandas.SparseDtype":
        return _pandas_values(series.sparse.to_dense(), name)
    if kind == "pandas.CategoricalDtype":
        entries = _pandas_values(series.cat.categories.to_series(), name)
        if not isinstance(entries, list) or set(map(type, entries)) == {str} and "".join(entries).isascii():
            codes = series.cat.codes.to_numpy()
            entries = pa.chunked_array([entries] if isinstance(entries, list | pa.Array) else entries)
            return pa.DictionaryArray.from_arrays(codes, entries.combine_chunks(), mask=codes < 0)
        series = series.astype(object)
    # Arrow would give a column of objects one type, guessed from the values of all users.
    if series.dtype == object or getattr(series.dtype, "storage", None) == "python":
        with decimal.localcontext(decimal.Context(traps=[])):  # Or a signalling NaN would raise.
            return series.astype(object).where(series.notna(), None).tolist()
    try:
        array = _in_one_piece(pa.array(series, from_pandas=True))
    except (pa.ArrowException, TypeError):
        raise refusal("user or key", name, series.dtype) from None
    return arrow_types.intervals_as_text(pa.field(name, array.type), array)
