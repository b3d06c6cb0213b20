"""One scale of one field: its needlets, their local covariance, and their weighted sum.

Products are summed in cells, and smoothed by a positive kernel. Smoothing by a harmonic transform
would ring around the Galaxy, and leave matrices that are not positive. The kernel here is
`(1 - x / h)^2` up to `x = h`, where `x = 1 - cos(angle)`, and covers a share `h / 6` of the sky. It
is applied ring by ring, so what is out of its reach has no effect.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import Modes, lmax_of, places_within
from jaxmoments.analysis._needlets._grids import (
    Rows,
    colatitudes,
    mirrored_parts,
    modes_of,
    needlets,
    refined,
)

_CELLS_IN_A_RADIUS = 4
_FEWEST_ROWS = 8
_WIDENINGS = (1.02, 3, 9, math.inf)  # of the kernel's area. The first makes up for the cells

_BYTES_HELD = 2**28  # of needlets. More than that are made in parts, and twice


def radius_of(share: float) -> float:
    """Of the kernel that covers this share of the sky, in radians."""
    return math.acos(max(1 - 6 * share, -1))


def grid_for(share: float, lmax: int) -> tuple[int, int]:
    """The rows of cells, and the needlets' rows in each. Their product suits an FFT."""
    from scipy.fft import next_fast_len

    rows = max(math.ceil(_CELLS_IN_A_RADIUS * math.pi / radius_of(share)), _FEWEST_ROWS)
    stride = next_fast_len(max((lmax + 1) // rows, 1), real=True)
    return next_fast_len(max(math.ceil((lmax + 1) / stride), _FEWEST_ROWS)), stride


def areas(rows: int) -> Float[np.ndarray, "row 1"]:
    """The share of the sky in a cell of each row."""
    sines = np.sin(colatitudes(rows))[:, None]
    return sines / (2 * rows * sines.sum())


def products_in_cells(
    needlets: Float[np.ndarray, "channel row column"], shares: Float[np.ndarray, "row column"]
) -> Float[np.ndarray, "cell pair"]:
    """For one row of cells. Pairs are numbered as by `numpy.triu_indices`."""
    channels, stride, columns = needlets.shape
    blocks = (needlets * np.sqrt(shares)).reshape(channels, stride, columns // stride, stride)
    blocks = blocks.transpose(2, 0, 1, 3).reshape(columns // stride, channels, -1)
    first, second = np.triu_indices(channels)
    return (blocks @ blocks.transpose(0, 2, 1))[:, first, second]


class Kernels:
    """A kernel for each cell, which holds `share` of the sky however much is masked around it.

    Where the narrowest holds too little, it is blended with wider ones, and at last with the sky.
    """

    def __init__(self, seen: Float[np.ndarray, "row column"], share: float) -> None:
        self._reaches = [6 * share * widening for widening in _WIDENINGS]
        self._blends: list[np.ndarray] = []
        self._held, left = np.zeros(seen.shape), np.ones(seen.shape)
        spectrum, every_row = np.fft.rfft(seen)[..., None], np.arange(len(seen))
        held = _smoothed(spectrum, self._reaches[0], every_row)[..., 0]
        for reach in self._reaches[1:]:
            wider, short = held.copy(), np.flatnonzero((held < share).any(axis=1))
            wider[short] = _smoothed(spectrum, reach, short)[..., 0]
            onward = np.clip((share - held) / np.maximum(wider - held, 1e-12 * share), 0, 1)
            self._blends.append(left - (onward := np.minimum(onward, left)))
            self._held += self._blends[-1] * held
            held, left = wider, onward
        self._blends.append(left)
        self._held += left * held

    def means(
        self, sums: Float[np.ndarray, "row column pair"]
    ) -> Float[np.ndarray, "pair row column"]:
        """The local means of what was summed in each cell. They take the place of the sums."""
        from scipy.fft import rfft

        spectrum, means = rfft(sums, axis=1), sums
        means[:] = 0
        for reach, blend in zip(self._reaches, self._blends, strict=True):
            for row in np.flatnonzero(blend.any(axis=1)):
                shares = (blend[row] / self._held[row])[:, None]
                means[row] += shares * _smoothed(spectrum, reach, np.array([row]))[0]
        return np.moveaxis(means, -1, 0)


def _smoothed(spectrum: np.ndarray, reach: float, rows: Rows) -> np.ndarray:
    """From each ring's Fourier series, the sums under a kernel whose peak is 1."""
    from scipy.fft import irfft, rfft

    count = len(spectrum)
    theta, sums = colatitudes(count), np.empty((len(rows), 2 * count, spectrum.shape[-1]))
    if math.isinf(reach):
        sums[:] = spectrum[:, 0].real.sum(axis=0)
        return sums
    along = 1 - np.cos(np.arange(2 * count) * np.pi / count)
    for row, target in zip(rows, sums, strict=True):
        near = np.flatnonzero((down := 1 - np.cos(theta - theta[row])) < reach)
        apart = down[near, None] + np.outer(np.sin(theta[row]) * np.sin(theta[near]), along)
        kernel = rfft(np.maximum(1 - apart / reach, 0) ** 2).real
        parts = spectrum[near[0] : near[-1] + 1].view(float)
        target[:] = irfft(np.einsum("jm,jmp->mp", kernel, parts).view(complex), axis=0)
    return sums


class Needlets:
    """Those of all channels, on a grid of `cells` rows of cells with `stride` rows in each."""

    def __init__(
        self,
        modes: Sequence[Modes],
        window: Float[np.ndarray, " ell"],
        tilt: Float[np.ndarray, " ell"],
        cells: int,
        stride: int,
    ) -> None:
        window = window[: np.flatnonzero(window)[-1] + 1]
        tilt = tilt[: len(window)]
        self._window, self._cells, self._stride = window / tilt, cells, stride
        self._channels = len(modes)
        self._parts = mirrored_parts(cells, _BYTES_HELD // (16 * len(modes) * cells * stride**2))
        self._transform = functools.partial(needlets, modes, window * tilt, cells * stride)
        self._held: dict[int, np.ndarray] = {}

    def products(
        self, shares: Float[np.ndarray, "row column"]
    ) -> Float[np.ndarray, "cell_row cell_column pair"]:
        """The sum in each cell of each pair's product, times the shares of the sky."""
        sums = np.empty((self._cells, 2 * self._cells, self._channels * (self._channels + 1) // 2))

        def add(cell: int, rows: np.ndarray, values: np.ndarray) -> None:
            sums[cell] = products_in_cells(values, shares[rows])

        self._for_each_row_of_cells(add)
        return sums

    def add_weighted(self, weights: Float[np.ndarray, "channel row column"], total: Modes) -> None:
        """Add to `total` the modes of the weighted sum, under the window once more."""
        count = self._cells * self._stride
        combined = np.empty((count, 2 * count))

        def combine(_: int, rows: np.ndarray, values: np.ndarray) -> None:
            combined[rows] = np.einsum("crp,crp->rp", refined(weights, count, rows), values)

        self._for_each_row_of_cells(combine)
        self._held.clear()
        places = places_within(len(self._window) - 1, lmax_of(total))
        total[places] += modes_of(combined, self._window)

    def _for_each_row_of_cells(self, use: Callable[[int, np.ndarray, np.ndarray], None]) -> None:
        for number in sorted(range(len(self._parts)), key=lambda k: k not in self._held):
            cells, stride = self._parts[number], self._stride
            rows = stride * cells[:, None] + np.arange(stride)
            if number not in self._held:
                self._held.clear()
                self._held[number] = self._transform(rows.ravel())
            for k, cell in enumerate(cells):
                use(cell, rows[k], self._held[number][:, k * stride : (k + 1) * stride])
