"""Splitting a column of text into tokens and n-grams.

Arrow first cuts the texts at ASCII spaces into runs. Only distinct runs are then split further, so Python
sees each of those once, however often it occurs.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.text.words import spaced_words

_SLICE_BYTES = 8 << 20  # The text that is split at once: a round figure that bounds the tokens in memory.


def tokenize(
    texts: pa.Array, tokenizer: str, ngrams: tuple[int, int]
) -> Iterator[tuple[np.ndarray, pa.DictionaryArray]]:
    """Yields (rows, keys) of equal length, where `keys[i]` occurs in `texts[rows[i]]`. Repeats are kept.

    `ngrams` is the least and the most tokens in a key.
    """
    for first_row, part in _slices(texts):
        rows, runs = _split_on_ascii_spaces(part)
        rows, tokens = _refine(rows, runs.dictionary_encode(), tokenizer)
        for length in range(ngrams[0], ngrams[1] + 1):
            starts, keys = _ngrams(rows, tokens, length)
            yield starts + first_row, keys


def _slices(texts: pa.Array) -> Iterator[tuple[int, pa.Array]]:
    """Yields (first row, texts) with about _SLICE_BYTES of text each."""
    encoded = pa.types.is_dictionary(texts.type)
    sizes = pc.binary_length(texts.dictionary).take(texts.indices) if encoded else pc.binary_length(texts)
    slice_of_row = np.cumsum(sizes.fill_null(0).to_numpy(), dtype=np.int64) // _SLICE_BYTES
    starts = np.flatnonzero(np.diff(slice_of_row, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(texts)], strict=False):
        part = texts[start:stop]
        yield start, (part.dictionary_decode() if encoded else part).fill_null("").cast(pa.string())


def _split_on_ascii_spaces(texts: pa.Array) -> tuple[np.ndarray, pa.Array]:
    runs = pc.ascii_split_whitespace(texts)
    return np.repeat(np.arange(len(texts)), np.diff(runs.offsets.to_numpy())), runs.flatten()


def _refine(
    rows: np.ndarray, runs: pa.DictionaryArray, tokenizer: str
) -> tuple[np.ndarray, pa.DictionaryArray]:
    """Replace each run with the tokens in it, of which there may be none or several."""
    distinct = runs.dictionary
    if tokenizer == "words":
        distinct = _words(distinct)
    owners, tokens = _split_on_any_spaces(distinct)
    counts = np.bincount(owners, minlength=len(distinct))
    firsts = np.cumsum(counts) - counts
    ids, indices = tokens.indices.to_numpy(), runs.indices.to_numpy()
    repeats = counts[indices]
    if (counts == 1).all():
        return rows, pa.DictionaryArray.from_arrays(ids[indices], tokens.dictionary, safe=False)
    ends = np.cumsum(repeats)
    source = np.repeat(np.arange(len(indices)), repeats)
    positions = (firsts[indices] - ends + repeats)[source] + np.arange(len(source))
    return rows[source], pa.DictionaryArray.from_arrays(ids[positions], tokens.dictionary, safe=False)


def _words(runs: pa.Array) -> pa.Array:
    """Each run as its words with spaces between. Most runs are one plain word already."""
    plain = pc.ascii_is_alnum(runs)
    result = pc.ascii_lower(runs)
    for ascii_only in (True, False):
        chosen = pc.and_not(pc.equal(pc.string_is_ascii(runs), ascii_only), plain)
        if others := runs.filter(chosen).to_pylist():
            spaced = spaced_words("\n".join(others)).split("\n")
            result = pc.replace_with_mask(result, chosen, pa.array(spaced, pa.string()))
    return result


def _split_on_any_spaces(texts: pa.Array) -> tuple[np.ndarray, pa.DictionaryArray]:
    parts = pc.utf8_split_whitespace(texts)
    tokens = parts.flatten()
    kept = pc.not_equal(tokens, "")
    return pc.list_parent_indices(parts).filter(kept).to_numpy(), tokens.filter(kept).dictionary_encode()


def _ngrams(
    rows: np.ndarray, tokens: pa.DictionaryArray, length: int
) -> tuple[np.ndarray, pa.DictionaryArray]:
    """(rows, keys) for every `length` consecutive tokens that lie in one row."""
    if length == 1:
        return rows, tokens
    starts = np.flatnonzero(rows[: 1 - length] == rows[length - 1 :])
    words = tokens.dictionary.cast(pa.large_string())
    parts = [words.take(tokens.indices.take(starts + i)) for i in range(length)]
    joined = pc.binary_join_element_wise(*parts, pa.scalar(" ", pa.large_string()))
    return rows[starts], joined.cast(pa.string()).dictionary_encode()
