"""Every random draw, as a function of one secret and of what the draw is for.

A runner may run a bundle twice. Both runs then make the same draws, so nothing is spent twice. The
construction and its assumptions are in docs/proofs/execution.md, "Randomness".
"""

from __future__ import annotations

import hashlib
import secrets
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scipy.special import ndtri

from beam_partition.arguments import as_seed
from beam_partition.kernels.arrays import Bools, Floats, Words
from beam_partition.kernels.name_columns import bytes_and_offsets

_AES_BYTES = 16  # The size of an AES block.
# Row n is a mask, as two words, that keeps the first n bytes of an AES block.
_PREFIX_MASKS = (np.tri(_AES_BYTES + 1, _AES_BYTES, -1, np.uint8) * np.uint8(255)).view(np.uint64)


@dataclass(frozen=True)
class Secret:
    """An AES-256 key, from which draws are computed.

    The same secret and id always give the same bits, so each use must `derive` a secret of its own.
    """

    material: bytes = field(repr=False)

    @classmethod
    def draw(cls, insecure_seed: int | None = None) -> Secret:
        """A new secret from the operating system. One made from a seed gives no privacy."""
        seed = as_seed(insecure_seed)
        if seed is None:
            return cls(secrets.token_bytes(32))
        return cls(b"").derive("insecure seed", seed)

    def derive(self, *purpose: str | int) -> Secret:
        """An independent secret for one purpose."""
        return Secret(hashlib.blake2b(repr(purpose).encode(), key=self.material, digest_size=32).digest())

    def words(self, ids: Words) -> Words:
        """128 random bits for each id: its encryption under this key."""
        cipher = Cipher(algorithms.AES(self.material), modes.ECB()).encryptor()
        out = np.empty((len(ids) + 1, 2), np.uint64)  # update_into wants room for one more block.
        cipher.update_into(
            np.ascontiguousarray(ids).view(np.uint8).ravel().data, out.view(np.uint8).ravel().data
        )
        return out[:-1]

    def identify(self, names: pa.LargeBinaryArray) -> Words:
        """A random 128-bit id for each name: its CBC-MAC, with the length as the first block."""
        if not len(names):
            return np.empty((0, 2), np.uint64)
        data, offsets = bytes_and_offsets(names)
        padded = np.concatenate([data[offsets[0] : offsets[-1]], np.zeros(_AES_BYTES, np.uint8)])
        # A view in which entry i is the AES block that starts at byte i.
        block_at = np.ndarray(len(padded) - _AES_BYTES + 1, f"V{_AES_BYTES}", padded, strides=(1,))
        start, left = offsets[:-1] - offsets[0], np.diff(offsets)
        ids = np.zeros((len(names), 2), np.uint64)
        ids[:, 0] = left
        ids = state = self.words(ids)
        unfinished = np.arange(len(names))
        while len(unfinished):  # Each pass takes in the next AES block of every name that has one left.
            masks = _PREFIX_MASKS.take(np.minimum(left, _AES_BYTES), 0)
            text = block_at[start].view(np.uint64).reshape(-1, 2) & masks
            state = self.words(state ^ text)
            ids.view(f"V{_AES_BYTES}")[unfinished] = state.view(f"V{_AES_BYTES}")
            more = np.flatnonzero(left > _AES_BYTES)
            unfinished, start, left = unfinished[more], start[more] + _AES_BYTES, left[more] - _AES_BYTES
            state = state.take(more, 0)
        return ids

    def gaussian(self, ids: Words) -> Floats:
        """Standard Gaussian noise for each id, to full relative precision out to 16 standard deviations.

        docs/proofs/auto.md, "Floating point", rests on that precision.
        """
        sign, tail = _sign_and_tail(words := self.words(ids))
        if len(far := np.flatnonzero(words[:, 0] < 2)):  # So many leading bits are 0 that more are needed.
            high, low = self.derive("far tail").words(ids[far]).T
            tail[far] = (words[far, 1] + (high + (low + 0.5) * 2.0**-64) * 2.0**-64) * 2.0**-128
        quantiles: Floats = ndtri(tail)
        return sign * quantiles

    def laplace(self, ids: Words) -> Floats:
        """Laplace noise of scale 1 for each id."""
        sign, tail = _sign_and_tail(self.words(ids))
        return sign * np.log(2 * tail)

    def coins(self, ids: Words, chance: Floats, complement: Floats) -> Bools:
        """For each id, True with its `chance`.

        `complement` is 1 - `chance`, given apart because a float near 1 is too coarse. The smaller of the two
        is honoured to within 2^-128, as Lemma 6 of docs/proofs/snaps.md assumes.
        """
        likely = chance > 0.5
        low, high = np.modf(np.where(likely, complement, chance) * 2.0**64)
        bound_high, bound_low = high.astype(np.uint64), (low * 2.0**64).astype(np.uint64)
        drawn_high, drawn_low = self.words(ids).T
        below = (drawn_high < bound_high) | ((drawn_high == bound_high) & (drawn_low < bound_low))
        heads: Bools = below != likely
        return heads


def _sign_and_tail(words: Words) -> tuple[Floats, Floats]:
    """A fair sign, and a uniform number between 0 and 1/2 that keeps its relative precision near 0."""
    high, low = words.T
    sign = (high & np.uint64(1)) * 2.0 - 1.0
    return sign, ((high >> np.uint64(1)).view(np.int64) + (low + 0.5) * 2.0**-64) * 2.0**-64


# For hashes that only route or name things, and so need not be secret. It must never seed a draw.
PUBLIC_ROUTER = Secret(bytes(32))
