"""Keeping a person one user across the files of a table: in the columns that are read, and in their types."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import InputError
from beam_partition.inputs.files.formats.base import ZONE_NOT_STORED, Reader, naming_the_place
from beam_partition.inputs.files.request import ReadRequest
from beam_partition.inputs.names import columns, times, users, widening
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.names.encoding import FAULT, NULL, Encoder, fault
from beam_partition.kernels.name_columns import Column


def with_commas_settled(request: ReadRequest, readers: Iterable[Reader]) -> ReadRequest:
    """The request with `--user a,b` as one column "a,b" if the first header or schema has it, or else as two.

    If each file chose for itself, one person could be read as two. JSON has no header, so if all the files
    are JSON the request stays as it is: see `JsonLinesFile.values`.
    """
    for reader in readers if request.user_as_typed else ():
        with naming_the_place(reader):
            found = [reader.has(name) for name in request.user_as_typed]
        if None not in found:
            return replace(
                request, user=request.user_as_typed if all(found) else request.user, user_as_typed=()
            )
    return request


@dataclass(frozen=True)
class UserPart:
    """One user column of a table whose files may hold it in different types.

    names/users.py links most spellings of an id. This refuses the values that it might fail to link.

    Attributes:
        name: The column's name.
        time: Its type, if that is a time or a date in some files and not in others.
        may_lack_zone: Whether `time` comes from files that do not say if it has a zone.
        has_floats_and_text: Whether it is a float in some files and not in others.
    """

    name: str
    time: pa.DataType | None = None
    may_lack_zone: bool = False
    has_floats_and_text: bool = False

    @classmethod
    def of(cls, name: str, found: Sequence[tuple[str, pa.Field]]) -> UserPart:
        """From (a file's label, its field) for each file that has the column."""
        found = [(label, field) for label, field in found if not pa.types.is_null(field.type)]
        timed = [(label, field) for label, field in found if pa.types.is_temporal(field.type)]
        sure = {
            widening.has_zone(field.type): (label, field.type)
            for label, field in timed
            if ZONE_NOT_STORED not in (field.metadata or {})
        }
        if len(sure) > 1:
            raise InputError(
                f"the user column {name!r} holds times with a zone in {sure[True][0]} and without one in "
                f"{sure[False][0]}, so one person could be read as two; store it alike, "
                "or leave it out of --user"
            )
        floats = sum(pa.types.is_floating(field.type) for _, field in found)
        time = None
        if 0 < len(timed) < len(found):
            time = next((kind for _, kind in sure.values()), timed[0][1].type)
        return cls(name, time, may_lack_zone=not sure, has_floats_and_text=0 < floats < len(found))

    def checked(self, values: Values, is_typed: bool) -> Values:
        """A file's values of this column, with a fault for each that another file may spell differently."""
        kind = widening.key_type_of(pa.field("", values.type)) if is_typed else pa.string()  # type: ignore[union-attr]
        if self.time is not None and not pa.types.is_temporal(kind):
            return self._checked_as_times(values)
        if not self.has_floats_and_text:
            return values
        column = columns.encoded(values, Encoder("user"))
        names = users.with_fractions_rounded(column.names).take(column.index)
        if kind == pa.float64():
            numbers = np.nan_to_num(pc.cast(values, kind).fill_null(0).to_numpy(), posinf=0, neginf=0)
            refusal = fault(
                f"the user column {self.name!r} is text in another file, and here a floating-point number "
                "that was rounded; store users as integers or text"
            )
            names = pc.if_else(pa.array(users.rounds_either_way(numbers)), columns.literal(refusal), names)
        return Column.of(names)

    def _checked_as_times(self, values: Values) -> Column:
        column = columns.encoded(values, Encoder("user", str))
        found = pc.extract_regex(column.names, rf"^s *(?:{times.ISO_TIME}) *$")
        fits = found.is_valid()
        if not self.may_lack_zone:
            has_zone = pc.not_equal(pc.binary_length(found.field("zone")), 0)
            fits = pc.and_(fits, pc.equal(has_zone, widening.has_zone(self.time)))
        is_blank = pc.match_substring_regex(column.names, "^s *$").to_numpy(zero_copy_only=False)
        is_bad = ~(
            fits.to_numpy(zero_copy_only=False) | is_blank | columns.tagged(column.names, NULL + FAULT)
        )
        example = "2024-01-31T09:30:00Z" if widening.has_zone(self.time) else "2024-01-31T09:30:00"
        refusal = fault(
            f"the user column {self.name!r} holds times in another file, but here it is not a time such as "
            f"{example}, so one person could be read as two; store it alike, or leave it out of --user"
        )
        return Column.of(pc.if_else(pa.array(is_bad), columns.literal(refusal), column.names), column.index)
