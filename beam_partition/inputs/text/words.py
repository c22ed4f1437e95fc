"""What a word is, in any script: a short form of Unicode's default word boundaries (UAX #29)."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata

_HAN = "\u3005-\u3007\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
_HIRAGANA = "\u3041-\u309f"
# Thai, Lao, Myanmar, Khmer and the Tai scripts.
_SOUTHEAST_ASIAN = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u1950-\u19df\u1a20-\u1aaf\uaa60-\uaadf"
_KATAKANA = "\u30a1-\u30fa\u30fc-\u30ff\u31f0-\u31ff"
_ZERO_WIDTH_SPACE = "\u200b"
# Keycaps, and the emoji that NFKC would turn into letters, such as the trade mark sign.
_EMOJI = re.compile(
    "[0-9#*]\ufe0f?\u20e3|[0-9]\ufe0f|[\u2122\u2139\u24c2\u3297\u3299\U0001f201-\U0001f251\u20e3]"
)


def spaced_words(text: str) -> str:
    """The folded words of each line of `text`, with spaces between them and the line breaks kept."""
    if text.isascii():
        return " ".join(_pattern("").findall(text.lower()))
    marks, invisible = _character_classes()
    text = re.sub(f"[{invisible}]", "", _EMOJI.sub(" ", text)).replace("\u2019", "'")
    # Folding case can undo a normal form, and normalising can reveal capitals, as in ㎒.
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    return " ".join(_pattern(marks).findall(text))


@functools.cache
def _pattern(marks: str) -> re.Pattern[str]:
    """Matches a word or a line break. `marks` is the combining marks, as the inside of a character class."""
    attached = f"[{marks}]*" if marks else ""
    # Without a dictionary nobody can find the words of these scripts, so each letter stands alone.
    unspaced = _HAN + _HIRAGANA + _SOUTHEAST_ASIAN
    run = rf"(?:(?:[^\W_{unspaced}{_KATAKANA}]+|\d){attached})+"
    joiner = r"(?:['_]|(?<=\d)[.,](?=\d))"
    return re.compile(
        rf"{run}(?:{joiner}{run})*|\n|(?:[{_KATAKANA}]{attached})+|(?=\w)[{unspaced}]{attached}"
    )


@functools.cache
def _character_classes() -> tuple[str, str]:
    """(combining marks, invisible format characters) as character classes, which `re` has no names for."""
    marks, invisible = [], []
    for character in map(chr, itertools.chain(range(0x20000), range(0xE0000, 0xE1000))):
        category = unicodedata.category(character)
        if category == "Mn" and "VARIATION SELECTOR" in unicodedata.name(character, ""):
            invisible.append(character)
        elif category[0] == "M":
            marks.append(character)
        elif category == "Cf" and character != _ZERO_WIDTH_SPACE:
            invisible.append(character)
    return _ranges(marks), _ranges(invisible)


def _ranges(characters: list[str]) -> str:
    """Sorted characters as ranges, such as "a-cx-z"."""
    runs = itertools.groupby(enumerate(characters), lambda pair: ord(pair[1]) - pair[0])
    return "".join(f"{run[0][1]}-{run[-1][1]}" for run in (list(run) for _, run in runs))
