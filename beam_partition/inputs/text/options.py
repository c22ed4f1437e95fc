"""The options that say how a text is split into keys, for the command and for the Python API."""

from __future__ import annotations

import numbers
import re
from collections.abc import Sequence

TOKENIZERS = ("words", "whitespace")
MAX_NGRAM = 10  # Tokens. A round figure, since each length that is asked for is another pass over the text.

NgramsArgument = int | str | Sequence[int] | None


def as_ngrams(name: str, ngrams: object) -> tuple[int, int]:
    """The fewest and the most tokens in a key, from a length, or a range such as (1, 3) or "1-3"."""
    lengths: Sequence[object] = ngrams if isinstance(ngrams, tuple | list) else [ngrams] * 2
    if isinstance(ngrams, str) and (found := re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", ngrams)):
        lengths = int(found[1]), int(found[2] or found[1])
    whole = [int(n) for n in lengths if isinstance(n, numbers.Integral) and not isinstance(n, bool)]
    if not (len(whole) == len(lengths) == 2 and 1 <= whole[0] <= whole[1] <= MAX_NGRAM):
        raise ValueError(
            f"{name} must be a length from 1 to {MAX_NGRAM}, or a range such as 1-3, got {ngrams!r}"
        )
    return whole[0], whole[1]
