"""What all users together gave each key in a round, in the forms that release rules ask for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from beam_partition.kernels.arrays import Floats, Integers
from beam_partition.kernels.bands import Bands, Edges
from beam_partition.kernels.weights import UNIT

Sums = np.ndarray | Bands  # What users gave each key, in 1/UNIT: plain sums, or sums by band.


@dataclass(frozen=True)
class Totals:
    """The sums of a round, with the floor that a release rule must take off them.

    Attributes:
        sums: What all users gave each key.
        edges: The edges of the bands, if the sums are in bands.
        floor: `min_users` - 1. The most that so many users could give is taken off every weight, so a key
            with no more has weight 0 (docs/proofs/rounds.md, "A floor on users").
    """

    sums: Sums
    edges: Edges = ()
    floor: int = 0

    @property
    def exact(self) -> Integers:
        """The plain sums in 1/UNIT, before the floor."""
        assert not isinstance(self.sums, Bands)
        return self.sums

    def weights(self) -> Floats:
        """Each key's weight as a real number, less the floor. With bands it is the largest clipped sum."""
        if isinstance(self.sums, Bands):
            return reduce(np.maximum, self.clipped()) / UNIT
        weights: Floats = np.maximum(self.sums - self.floor * UNIT, 0) / UNIT
        return weights

    def clipped(self) -> Iterator[Integers]:
        """For each edge, the sums in 1/UNIT with each user's weight clipped there, less the floor."""
        bands = self.sums
        assert isinstance(bands, Bands)
        # So many of the highest edges lie above every weight. They clip nobody, and so give the same sums.
        above_all = bands.bands.min(initial=len(self.edges))
        for number, edge in enumerate(self.edges):
            if number == 0 or number >= above_all:
                sums = bands.clipped_sums(edge)
            yield np.maximum(sums - self.floor * edge, 0) if self.floor else sums
