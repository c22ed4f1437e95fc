"""Pairs of neighbouring datasets on which a leak shows most.

One block holds many copies of a dataset. They share no user and no key, so each is an independent run.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from beam_partition.kernels.arrays import run_starts
from beam_partition.kernels.block import Block
from beam_partition.plurals import several
from beam_partition.strategies.plan import Branch
from beam_partition.strategies.planning import users_needed_in

_FAR_OVER_CAP = 400  # A user with this many times the cap shows whether the cap is applied at all.
_FAR_OVER_COUNT_CAP = 32  # The same for the cap of counts.
_MOST_KEYS = 4096  # A larger cap is attacked as if it were this, to bound the size of a case.


@dataclass(frozen=True)
class Neighbours:
    """Two datasets: some other users, without and with one added user.

    Attributes:
        keys: How many keys the added user holds.
        others: How many other users hold each of those keys.
        together: Whether the same others hold all of those keys. If not, each holds just one of them.
        own_keys: How many further keys each other user holds, which nobody shares.
        known: How many of the added user's keys are known keys.
    """

    keys: int
    others: int
    together: bool = False
    own_keys: int = 0
    known: int = 0

    def __str__(self) -> str:
        keys = several(self.keys, "key")
        if not self.others:
            text = f"{keys} held by nobody else"
            return f"{text}, {self.known} of them known" if self.known else text
        text = f"{keys}, each with {several(self.others, 'other user')}"
        if self.together:
            text += " holding them all"
        if self.own_keys:
            text += f" and {self.own_keys} of their own"
        return text

    @property
    def pairs(self) -> int:
        """The number of pairs in one copy with the added user. It sizes the work."""
        return self.keys * (self.others + 1) + self.others * self.own_keys

    def copies(self, count: int, with_user: bool, rng: np.random.Generator) -> Block:
        """A block with `count` copies of one of the two datasets, whose users come in random order.

        The added user's key j in copy i has the number i * keys + j. The second word of a key's id is its
        number.
        """
        keys = np.arange(count * self.keys, dtype=np.int32)
        shared = np.tile(keys, self.others).reshape(-1, self.keys if self.together else 1)
        own = len(keys) + np.arange(len(shared) * self.own_keys, dtype=np.int32)
        key_ids = rng.integers(2**64, size=(len(keys) + len(own), 2), dtype=np.uint64)
        key_ids[:, 1] = np.arange(len(key_ids))
        theirs = np.hstack([shared, own.reshape(len(shared), self.own_keys)])
        added_users = count if with_user else 0
        held = np.concatenate([theirs.ravel(), keys[: added_users * self.keys]])
        sizes = np.repeat([theirs.shape[1], self.keys], [len(theirs), added_users])
        # Shuffle the users, each with their run of keys, since order matters to Policy and Greedy.
        order = rng.permutation(len(sizes))
        shifts = run_starts(sizes)[order] - run_starts(sizes[order])
        held = held[np.arange(len(held)) + np.repeat(shifts, sizes[order])]
        user_ids = rng.integers(2**64, size=(len(sizes), 2), dtype=np.uint64)
        return Block(sizes[order], held, len(key_ids), user_ids, key_ids, np.ones(len(held), np.int64))


def hard_neighbours(branch: Branch) -> list[Neighbours]:
    """Cases for a selection: novel keys test delta, and keys on the steep part of the curve test epsilon."""
    cap = min(branch[0].weighting.cap, _MOST_KEYS)
    cases = [Neighbours(keys, 0) for keys in (1, cap, cap * _FAR_OVER_CAP)]
    for chance in (0.2, 0.5, 0.9):
        others = users_needed_in(branch, 1, chance) - 1
        cases += [Neighbours(1, others), Neighbours(cap, others)]
    cases.append(Neighbours(cap * 4, users_needed_in(branch, 1, 0.5) - 1))
    cases.append(Neighbours(cap, users_needed_in(branch, cap, 0.5) - 1, together=cap > 1))
    return list(dict.fromkeys(cases))


def counted_neighbours(branch: Branch, cap: int) -> list[Neighbours]:
    """Cases for keys and counts together. Keys that are nearly always released test the counts alone."""
    even, sure = (users_needed_in(branch, 1, chance) for chance in (0.5, 0.999))
    cases = [Neighbours(cap, others) for others in (0, even - 1, sure)]
    return [*cases, Neighbours(cap * _FAR_OVER_COUNT_CAP, sure)]


def known_neighbours(cap: int) -> list[Neighbours]:
    """Cases with known keys that nobody holds without the user, alone and beside novel keys."""
    cases = [Neighbours(keys, 0, known=keys) for keys in (cap, cap * _FAR_OVER_COUNT_CAP)]
    return [*cases, Neighbours(2 * cap, 0, known=cap)]
