"""From pseudo-spectra to band-powers, by the inverse of the binned coupling (Hivon et al. 2002).

A row is one of T, E and B in one channel. The sky's spectra go through the beams, then the
filter's transfer matrix, and then the weights. The last two mix each spectrum of polarisation with
its partner, in which E and B are exchanged, and so the two are solved for together.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import AnyArray, InputError, array_module
from jaxmoments.analysis._band_powers._cut_sky import CutSky

_WORST_CONDITION = 1e6
_WIDTH_OF_E = 10  # bins of twice this or more are divided
_LEAST_TRANSFER = 1e-4  # beyond the bins, where a filter may leave nothing


class Bins(NamedTuple):
    """`mean` turns a spectrum into band-powers, and `shape` is that which each stands for."""

    edges: np.ndarray
    factor: Float[np.ndarray, " ell"]
    mean: Float[np.ndarray, "bin ell"]
    shape: Float[np.ndarray, "bin ell"]

    @classmethod
    def of(cls, edges: np.ndarray, factor: Float[np.ndarray, " ell"]) -> "Bins":
        """Bins in which `factor` times `C_l` is flat."""
        ell = np.arange(len(factor))
        is_in = (edges[:-1, None] <= ell) & (ell < edges[1:, None])
        return cls(edges, factor, is_in * factor / np.diff(edges)[:, None], is_in / factor)

    def covering(self, sky_fraction: float) -> "Bins":
        """These bins and more, so that they cover all multipoles and none is wide."""
        resolved, edges = 2 / np.sqrt(sky_fraction), [2]
        for low, high in itertools.pairwise(np.unique([2, *self.edges, len(self.factor)])):
            width = max(resolved, high / 30, _WIDTH_OF_E if low >= self.edges[0] else 0)
            edges.extend(np.linspace(low, high, max(int((high - low) / width), 1) + 1)[1:].round())
        return Bins.of(np.array(edges, int), self.factor)


class Rows(NamedTuple):
    """The fields of all channels, by channel and then in the order T, E, B.

    Attributes:
        kept, leaked: The filter's factor on the amplitude of each, and on that of its partner.
        chosen: Those whose band-powers are wanted.
    """

    fields: str
    cuts: Sequence[CutSky]
    beams: Float[np.ndarray, "row ell"]
    kept: Float[np.ndarray, "row ell"]
    leaked: Float[np.ndarray, "row ell"]
    chosen: Int[np.ndarray, " chosen"]

    @property
    def partners(self) -> Int[np.ndarray, " row"]:
        """B for E and E for B. T is its own."""
        return np.arange(len(self.fields)) + [{"T": 0, "E": 1, "B": -1}[f] for f in self.fields]

    @property
    def fraction(self) -> float:
        """The share of the sky's modes in the channel that has the fewest."""
        return min(cut.fraction for cut in self.cuts)


class Decoupling(NamedTuple):
    """For each pair of chosen rows.

    Attributes:
        inverse: Turns its binned pseudo-spectrum into band-powers.
        from_partner: Turns the partner's pseudo-spectrum into what must be added to them.
        windows: Turn its spectrum on the sky into the mean of the band-powers.
    """

    rows: Rows
    bins: Bins
    inverse: Float[np.ndarray, "pair bin bin"]
    from_partner: Float[np.ndarray, "pair bin ell"]
    windows: Float[np.ndarray, "pair bin ell"]

    @classmethod
    def of(cls, rows: Rows, bins: Bins) -> "Decoupling":
        responses = _Responses(rows, bins)
        pairs = itertools.combinations_with_replacement(rows.chosen.tolist(), 2)
        return cls(rows, bins, *map(np.array, zip(*map(responses.solved, pairs), strict=True)))

    def __call__(self, pseudo: Float[AnyArray, "row row ell"]) -> Float[AnyArray, "pair bin"]:
        i, j = self.rows.chosen[np.array(np.triu_indices(len(self.rows.chosen)))]
        xp, partners = array_module(pseudo), self.rows.partners
        powers = xp.einsum("pab,pb->pa", self.inverse, pseudo[i, j] @ self.bins.mean.T)
        return powers + xp.einsum("pbl,pl->pb", self.from_partner, pseudo[partners[i], partners[j]])


class _Responses:
    """How binned pseudo-spectra respond to the sky's spectra."""

    def __init__(self, rows: Rows, bins: Bins) -> None:
        # E is far from flat, and leaks from afar. So B takes it out in narrow bins at all l.
        self._rows, self._bins, self._narrow = rows, bins, bins.covering(rows.fraction)
        self._is_binned = bins.mean.any(axis=0)
        self._binned = functools.cache(self._binned_couplings)

    def _binned_couplings(self, first: CutSky, second: CutSky, fields: str) -> list[np.ndarray]:
        mean = np.concatenate([self._bins.mean, self._narrow.mean])
        kept, leaked = (
            0 * mean if matrix is None else mean @ matrix
            for matrix in first.couplings(second, fields)
        )
        _check_resolved(kept[: len(self._bins.mean)] @ self._bins.shape.T)
        return [kept, leaked]

    def _to_sky(self, i: int, j: int, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """The response of one pair to its own spectrum and to its partner's, before any beam."""
        rows, (k, m) = self._rows, self._rows.partners[[i, j]]
        fields = rows.fields[i] + rows.fields[j]
        kept, leaked = (
            each[part] for each in self._binned(rows.cuts[i], rows.cuts[j], "".join(sorted(fields)))
        )
        sign = 1 if fields[0] == fields[1] else -1

        def passed(a: int, b: int) -> np.ndarray:
            return np.maximum(rows.kept[a] * rows.kept[b], _LEAST_TRANSFER * ~self._is_binned)

        def moved(a: int, b: int) -> np.ndarray:
            return sign * rows.leaked[a] * rows.leaked[b]

        return kept * passed(i, j) + leaked * moved(k, m), kept * moved(i, j) + leaked * passed(
            k, m
        )

    def solved(self, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One pair's entries of a `Decoupling`."""
        (i, j), rows, bins, count = pair, self._rows, self._bins, len(self._bins.mean)
        own, from_partner = self._to_sky(i, j, slice(count))
        beams = rows.beams[i] * rows.beams[j]
        if not from_partner.any():
            inverse = np.linalg.inv(own @ (bins.shape * beams).T)
            return inverse, 0 * own, inverse @ own * beams
        is_bb = rows.fields[i] + rows.fields[j] == "BB"
        others, part = (self._narrow, slice(count, None)) if is_bb else (bins, slice(count))
        partners_own, to_partner = self._to_sky(rows.partners[i], rows.partners[j], part)
        of_own, of_partner = np.vstack([own, to_partner]), np.vstack([from_partner, partners_own])
        within = np.where(self._is_binned, beams, 1)  # beyond the bins, it may have fallen to zero
        matrix = np.hstack(
            [of_own @ (bins.shape * within).T, of_partner @ (others.shape * within).T]
        )
        inverse = np.linalg.inv(matrix)[:count]
        return inverse[:, :count], inverse[:, count:] @ others.mean, inverse @ of_own * beams


def _check_resolved(matrix: Float[np.ndarray, "bin bin"]) -> None:
    is_seen = (np.diag(matrix) > 0).all()
    if (
        not is_seen
        or np.abs(np.linalg.eigvals(matrix / np.diag(matrix))).min() < 1 / _WORST_CONDITION
    ):
        raise InputError(
            "So small a part of the sky cannot tell these bins apart. Make them wider than "
            "about 180 over its width in degrees."
        )
