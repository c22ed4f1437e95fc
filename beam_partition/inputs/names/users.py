"""Who a user is: which spellings of an id stand for one person.

The guarantee is for each person, and one id is often spelled in several ways: 7, "007" and "7.0", or a UUID
as text and as bytes. Reading one person as two would lose the guarantee, as each spelling would get a cap of
its own. Merging two people by mistake does less harm, so spellings that may be one person are merged.

`persons_of` makes that decision. Rows keep their user's name as it was spelled, but engine/blocks.py picks
their shard by the person, and merges a person's rows before anything is weighed. Privacy needs a name's
person to depend on that name alone. So every function here changes each name without regard to the others,
although it takes a whole array for speed.

A name is a tag byte and then the value (see encoding.py). The text "007" has the name b"s007", which is why
the patterns below begin with "s".

docs/reference.md, "Users", lists the rules for callers. docs/proofs/execution.md has the argument, and
docs/privacy.md the spellings that no rule links.
"""

from __future__ import annotations

import base64
import datetime as dt
import itertools
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.names import times
from beam_partition.inputs.names.columns import BINARY, each, literal, replaced, tagged
from beam_partition.inputs.names.encoding import (
    BYTES,
    FAULT,
    INTEGER,
    KNOWN,
    NULL,
    TEXT,
    TUPLE,
    decode,
    encode_user,
    fault,
    parts_of,
)
from beam_partition.inputs.names.key_types import as_text
from beam_partition.inputs.names.values import EXACT_FLOAT_LIMIT
from beam_partition.kernels.arrays import Bools, Floats
from beam_partition.kernels.name_columns import Column

Names: TypeAlias = pa.LargeBinaryArray

# Bytes of this length or more are the same person as their hexadecimal text. MongoDB's ids have 12, and
# shorter ones are more likely packed integers.
_SHORTEST_BINARY_ID = 12
# A name of more bytes than this is a huge number, and is not turned into text. It is a round figure that
# stays below Python's limit of 4,300 digits for that conversion.
_LONGEST_NUMBER_NAME = 1_000
# Excel shows numbers from here on as 1.23457E+11, and saves them to CSV that way.
_EXCEL_ROUNDS_FROM = 10**11
# The digits of a number with a fraction that tell users apart. Fewer would merge more people. With more, a
# parser's error would more often carry a float past the point at which it is rounded up.
FRACTION_DIGITS = 12
_MOST_PLACES = 10  # After the point. pandas writes no more to JSON.
# As a share of the number, or of 1 if that is more. pandas' default parser is off by up to 4.4e-16.
_PARSERS_ERROR = 1e-15
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.timezone.utc)

# For `str.translate`, to delete byte-order marks, zero-width characters and marks of direction.
_INVISIBLE = dict.fromkeys([0xFEFF, 0x2060, *range(0x200B, 0x2010)])
_CONTROL = re.compile(rb"[\x00-\x1f\x7f]")
_PYTHON_ESCAPE = re.compile(rb"\\(?:x([0-9a-f]{2})|(.))")
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t"}
_GUARDED_NUMBER = r"""^s(?:'([+-]?[\d.]+)|="([+-]?[\d.]+)")$"""
_FRACTION = r"[+-]?(0*\d{0,16}\.\d+|\d(\.\d+)?[eE]-\d\d?|\d\.\d+[eE]\+?(0?\d|1[0-5]))"
_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# Text that is empty, has a space at either end, or holds anything but printable ASCII.
_UNTIDY = r"^s(\x20|$|.*\x20$|(?s:.*)[^\x20-\x7e])"
_ROUNDED = fault(
    "the user is a number that its writer has rounded, as pandas and Excel do to long ids; "
    "write users as integers or text"
)


def persons_of(names: Names) -> Names:
    """The person for each user's name. Two names are one person if and only if their results are equal.

    A result is NULL if the name is missing or blank, and a fault if the id cannot be trusted. Results are
    for comparing and hashing only, and need not decode.
    """
    # Floats, dates, UUIDs, bytes and the like become text, so that one set of rules covers them all.
    is_other_type = ~tagged(names, TEXT + INTEGER + TUPLE + NULL + FAULT + KNOWN)
    names = replaced(names, is_other_type, each(_as_text_or_hex))
    names = replaced(names, tagged(names, TEXT), _persons_of_texts)
    return replaced(names, tagged(names, TUPLE), _persons_of_tuples)


def _persons_of_texts(names: Names) -> Names:
    # Most ids match no rule, and a single scan sets those aside.
    names = replaced(names, _matching(names, _ANY_RULE), _apply_rules)
    # An integer's name is its person already. Giving every text that tag makes "7" the same person as 7.
    return replaced(names, tagged(names, TEXT), _retagging(INTEGER))


def _persons_of_tuples(names: Names) -> Names:
    return _by_parts(names, persons_of, _person_of_parts)


def _person_of_parts(parts: list[bytes]) -> bytes:
    """The person of a tuple, from those of its parts. (7,) is 7, and a tuple of blanks is nobody."""
    if len(parts) == 1 or set(parts) == {NULL}:
        return parts[0]
    # NULL here means blank text, as the encoder has already made a tuple with a null part missing. The
    # other parts still say who it is, so a blank becomes the person with no text, which is the bare tag.
    return encode_user.joined([INTEGER if part == NULL else part for part in parts])


def _as_text(name: bytes) -> bytes:
    """The name of a scalar's text. Binary data and huge numbers have none, and keep their name."""
    if name[:1] == BYTES:
        return TEXT + name[1:] if _is_text(name[1:]) else name
    return name if len(name) > _LONGEST_NUMBER_NAME else TEXT + as_text(decode(name)).encode()


def _as_text_or_hex(name: bytes) -> bytes:
    """Like `_as_text`, but a binary id becomes its hexadecimal text."""
    name = _as_text(name)
    is_binary_id = name[:1] == BYTES and len(name) - 1 >= _SHORTEST_BINARY_ID
    return TEXT + name[1:].hex().encode() if is_binary_id else name


def _is_text(raw: bytes) -> bool:
    """Whether bytes are valid UTF-8 with no control characters, and are not just spaces."""
    return not raw.isspace() and not _CONTROL.search(raw) and raw.decode(errors="ignore").encode() == raw


# Operations on arrays of names.


def _by_parts(names: Names, change: Callable[[Names], Names], join: Callable[[list[bytes]], bytes]) -> Names:
    """Takes tuples apart, changes all their parts at once, and joins each again."""
    tuples = [list(parts_of(name)) for name in names.to_pylist()]
    changed = iter(change(pa.array(list(itertools.chain(*tuples)), BINARY)).to_pylist())
    return pa.array([join(list(itertools.islice(changed, len(parts)))) for parts in tuples], BINARY)


def _matching(names: Names, pattern: str) -> Bools:
    matches: Bools = pc.match_substring_regex(names, pattern).to_numpy(zero_copy_only=False)
    return matches


def _substituting(pattern: str, replacement: str) -> Callable[[Names], Names]:
    return lambda names: pc.replace_substring_regex(names, pattern, replacement)


def _retagging(tag: bytes) -> Callable[[Names], Names]:
    return lambda names: pc.binary_replace_slice(names, 0, 1, tag)


# The rules for text.


def _tidied(name: bytes) -> bytes:
    """In Unicode form NFKC, without invisible characters or outer spaces. NULL if nothing is left."""
    text = unicodedata.normalize("NFKC", decode(name).translate(_INVISIBLE)).strip()
    if "@" in text:
        text = text.lower()  # The later rule for addresses lowers only ASCII letters.
    return encode_user(text or None)


def _float_as_integer(name: bytes) -> bytes:
    """The whole number that a float's text stands for, or a fault if digits may have been rounded away.

    A rounded id no longer matches the same person's exact id in another file, so it is refused.
    """
    number = Decimal(name[1:].decode().replace(",", "."))
    _, digits, exponent = number.as_tuple()
    omits_digits = b"+" in name[2:] and int(exponent) > 0
    # Excel and printf round to six digits in this form. R uses it too, but for exact numbers such as 1e+05.
    is_exact_from_r = len(digits) <= 2 and b"E" not in name and abs(number) < _EXCEL_ROUNDS_FROM
    if (omits_digits and not is_exact_from_r) or abs(number) >= EXACT_FLOAT_LIMIT:
        return _ROUNDED
    return TEXT + b"%d" % int(number) if number == int(number) else name


def _bare_hex(names: Names) -> Names:
    has_prefix = _matching(names, r"(?i)^s(\{|u|.x)")
    names = replaced(names, has_prefix, _substituting(r"(?i)urn:uuid:|[{}]|.x", ""))
    return pc.replace_substring(names, "-", "")


def _lower_case(names: Names) -> Names:
    return pc.ascii_lower(names.view(pa.large_string())).view(BINARY)


def _hex_as_text(name: bytes) -> bytes:
    """Bytes that happen to be text are read as that text, so their hexadecimal form must be too."""
    raw = bytes.fromhex(name[1:].decode())
    return _apply_rules(pa.array([TEXT + raw], BINARY))[0].as_py() if _is_text(raw) else name


def _boolean_as_digit(names: Names) -> Names:
    return _substituting("^s(?i:true)$", "s1")(_substituting("^s(?i:false)$", "s0")(names))


def _nearest_float(names: Names) -> Names:
    """A number with a fraction as its nearest float, so that its text meets the float that it is read as."""
    return _float_names(_floats_in(names))


def with_fractions_rounded(names: Names) -> Names:
    """Users' names, with each number that has a fraction cut to FRACTION_DIGITS digits.

    This is for a table that holds ids as text and as floats, since parsers disagree on a float's last digit.
    The whole part is never rounded.
    """

    def rounded(some: Names) -> Names:
        numbers = _floats_in(persons_of(some))
        scale = _scale_for(numbers)
        return _float_names(np.round(numbers * scale) / scale)

    return replaced(names, _matching(persons_of(names), rf"^i{_FRACTION}$"), rounded)


def _floats_in(names: Names) -> Floats:
    texts = pc.replace_substring_regex(names, r"^[si]\+?", "").view(pa.large_string())
    numbers: Floats = texts.cast(pa.float64()).to_numpy()
    return numbers


def _float_names(numbers: Floats) -> Names:
    is_whole = numbers == np.floor(numbers)
    wholes = pa.array(np.where(is_whole, numbers, 0).astype(np.int64)).cast(pa.large_string())
    texts = pc.if_else(pa.array(is_whole), wholes, pa.array(numbers).cast(pa.large_string()))
    return pc.binary_join_element_wise(literal(TEXT), texts.view(BINARY), literal(b""))


def rounds_either_way(numbers: Floats) -> Bools:
    """Which floats lie so near halfway that the text they were read from may be rounded the other way."""
    scale = _scale_for(numbers)
    near = abs(numbers * scale % 1 - 0.5) < _PARSERS_ERROR * np.maximum(abs(numbers), 1) * scale
    in_doubt: Bools = near & (numbers != np.floor(numbers))
    return in_doubt


def _scale_for(numbers: Floats) -> Floats:
    """For each number, the power of ten that brings the digits that count before the point."""
    whole_digits = np.searchsorted(10.0 ** np.arange(FRACTION_DIGITS), abs(numbers), side="right")
    scale: Floats = 10.0 ** np.minimum(FRACTION_DIGITS - whole_digits, _MOST_PLACES)
    return scale


def _time_as_number(name: bytes) -> bytes:
    """A time as its whole second, in milliseconds since 1970, which is how pandas writes it to JSON.

    Writers drop the fraction of a second, or a zone of UTC, so neither tells two people apart.
    """
    try:
        moment = times.parsed(name[1:].decode(), rounding=True)
    except ValueError:
        return name
    since = moment.replace(tzinfo=moment.tzinfo or dt.timezone.utc) - _EPOCH
    return TEXT + b"%d" % (since // dt.timedelta(seconds=1) * 1000)


def _written_bytes(name: bytes) -> bytes:
    """The text of bytes that were written as Python shows them, or in base64."""
    text = name[1:].decode()
    try:
        if text.endswith("="):
            raw = base64.b64decode(text.replace("-", "+").replace("_", "/"), validate=True)
        else:
            raw = _PYTHON_ESCAPE.sub(_unescaped, name[3:-1])
    except ValueError:
        return name
    return _spelled_bytes(raw)


def _escaped_bytes(name: bytes) -> bytes:
    return _spelled_bytes(re.sub(rb"\\x(..)", lambda found: bytes.fromhex(found[1].decode()), name[1:]))


def _spelled_bytes(raw: bytes) -> bytes:
    # Short binary data is its own person, and no later rule matches a name with its tag.
    spelled = _as_text_or_hex(BYTES + raw)
    return _tidied(spelled) if spelled.startswith(TEXT) else spelled


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return bytes.fromhex(escape[1].decode()) if escape[1] else _ESCAPED.get(escape[2], escape[2])


class _Rule(NamedTuple):
    pattern: str  # In the syntax of RE2, which Arrow uses.
    change: Callable[[Names], Names]  # Applied to the names that match.


# In order: each rule sees what the earlier ones made.
_RULES = (
    # " 7\t" and the full-width "７" become "7".
    _Rule(_UNTIDY, each(_tidied)),
    # b'...', as pandas writes bytes to CSV, and base64 that ends in "=", become those bytes.
    _Rule(r"""^s(b'.*'|b".*"|[\w+/-]{11,}==?)$""", each(_written_bytes)),
    # '007 and ="007", which keep a spreadsheet from reading a number, become "007".
    _Rule(_GUARDED_NUMBER, _substituting(_GUARDED_NUMBER, r"s\1\2")),
    # "1e+05" and "1.0E5" become "100000". "1.23457E+11" and "12345678901234568.0" are refused.
    _Rule(
        r"^s[+-]?([1-9]([.,]\d+)?[eE]\+\d{1,3}|[1-9]\.\d+[eE]\d{1,3}|\d{16,}[.,]0+)$", each(_float_as_integer)
    ),
    # A UUID, or 24 hexadecimal digits or more, loses its hyphens, braces, "urn:uuid:", "0x" or "\x".
    _Rule(rf"^s(?i:(urn:uuid:|\{{|[0\\]x)?({_UUID}|[0-9a-f]{{24,}})\}}?)$", _bare_hex),
    # \x9F\x1C*, as DuckDB writes bytes, becomes those bytes.
    _Rule(r"^s[^\\]*(\\x[0-9A-F]{2}[^\\]*)+$", each(_escaped_bytes)),
    # Case is ignored in a hexadecimal id of 16 characters or more, and in text with an "@" or a UUID in it.
    _Rule(rf"^s((0[xX])?[0-9a-fA-F:-]{{16,}}$|.*@|.*(?i:{_UUID}))", _lower_case),
    # The hexadecimal form of 12 bytes or more becomes their text, if they are text.
    _Rule(r"^s([2-9a-f][0-9a-f]){12,}$", each(_hex_as_text)),
    # "true" and "false" become "1" and "0", which is how a boolean from a typed file is encoded.
    _Rule(r"^s(?i:true|false)$", _boolean_as_digit),
    # PostgreSQL writes them as "t" and "f".
    _Rule(r"^s[tf]$", lambda names: _substituting("t", "1")(_substituting("f", "0")(names))),
    # "2024-03-01T13:00:00.000+01:00" and "2024-03-01 12:00:00" become one number.
    _Rule(rf"^s(?:{times.ISO_TIME})$", each(_time_as_number)),
    # A time of day loses the fraction of its second too.
    _Rule(r"^s\d\d:\d\d:\d\d\.\d+$", _substituting(r"\.\d+", "")),
    # "100,000" becomes "100000".
    _Rule(r"^s[+-]?\d{1,3}(,\d{3})+(\.\d+)?$", _substituting(",", "")),
    # "+7", "007", "7.0" and "7,0" become "7".
    _Rule(r"^s(\+\d+|-?0\d+|[+-]?\d+(\.0+|,00?))$", _substituting(r"^s\+?(-?)0*(\d+)([.,]0+)?$", r"s\1\2")),
    # "7.50" becomes "7.5", and "1000007919.1700000011" becomes "1000007919.17".
    _Rule(rf"^s{_FRACTION}$", _nearest_float),
)
_ANY_RULE = "|".join(f"(?:{rule.pattern})" for rule in _RULES)


def _apply_rules(names: Names) -> Names:
    for rule in _RULES:
        names = replaced(names, _matching(names, rule.pattern), rule.change)
    return names


# How users from files are spelled. `persons_of` applies to the result, as to any other name.


def spelled_as_text(users: Column) -> Column:
    """Users from files as a CSV file would hold them, so that a seeded run does not depend on the format."""
    if tagged(users.names, INTEGER).all():
        return Column(_retagging(TEXT)(users.names), users.index)
    spell = _tuples_as_text if tagged(users.names, TUPLE).all() else _scalars_as_text
    names = spell(users.names)
    return users if names is users.names else Column.of(names, users.index)


def _scalars_as_text(names: Names) -> Names:
    names = replaced(names, tagged(names, TEXT), _trimmed_texts)
    names = replaced(names, tagged(names, INTEGER), _retagging(TEXT))
    return replaced(names, ~tagged(names, TEXT), each(_as_text))


def _tuples_as_text(names: Names) -> Names:
    def spelled(parts: Names) -> Names:
        # A boolean is the number 0 or 1 in a typed file, and a word in a text file.
        return _boolean_as_digit(_scalars_as_text(parts))

    return _by_parts(names, spelled, encode_user.joined)


def _trimmed_texts(names: Names) -> Names:
    """In one Unicode form, without outer spaces or the ".0" that a column of floats gives an integer."""
    trim = each(lambda name: encode_user(unicodedata.normalize("NFD", decode(name).strip())))
    names = replaced(names, _matching(names, _UNTIDY), trim)
    return replaced(names, _matching(names, r"\.0+$"), _substituting(r"^(s-?\d+)\.0+$", r"\1"))
