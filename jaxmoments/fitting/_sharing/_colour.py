"""The variance of the shared score under noise that has a spectrum, such as 1/f noise.

The score is `g . n`, where `g` holds each pixel's response to its noise, and the noise is `n = L w`
for white `w`. For values that the whole sky shares, the variance `|L^T g|^2` takes one pair of
transforms for each value and channel. Regions would need as many for each region, and so the
scores of simulated noise stand in for it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmoments._core import AnyArray, Values
from jaxmoments._sphere import Grid, Sphere
from jaxmoments.fitting._sharing._regions import Matrix, Regions
from jaxmoments.instrument import SkyMaps, excess_variance, spin_parts, up_to

_DRAWS = 256  # which give an error to 4%

Maps = Float[Array, "*batch channel stokes pixel"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Colour:
    """The spectrum of each channel's noise over that of white noise, on a grid."""

    spectra: Float[Values, "channel field ell"]
    grid: Grid = dataclasses.field(metadata={"static": True})
    stokes: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, sky: SkyMaps) -> "Colour | None":
        """The colour of the maps' noise, or None if it is white."""
        if sky.noise_spectra is None:
            return None
        return cls(sky.noise_spectra, sky._grid, sky.stokes)

    @property
    def rms(self) -> Float[AnyArray, "channel stokes #row"]:
        """The noise of a pixel over its white part, in each row of a CAR map or on all HEALPix."""
        excess = excess_variance(self.spectra, self.stokes, self.grid.lmax)
        areas = np.ravel(self.grid.areas)[:: self.grid.shape[-1]]
        return (1 + excess[..., None] * areas[None, None]) ** 0.5

    def applied(self, maps: Maps) -> Maps:
        """The maps with each mode multiplied by the root of the spectrum."""
        sphere = Sphere(self.grid, max(min(self.grid.lmax, self.spectra.shape[-1] - 1), 2))
        excess, changes = jnp.sqrt(up_to(self.spectra, sphere.lmax, 1.0)) - 1, []
        for rows, spin in spin_parts(self.stokes):
            modes = sphere.filtered(sphere.modes(maps[..., rows, :], spin), excess[:, rows])
            changes.append(sphere.maps(modes, spin))
        return maps + jnp.concatenate(changes, axis=-2)


class ScoreNoise(NamedTuple):
    """The score's variance beyond that of white noise: a matrix, plus the draws' outer products."""

    within_cells: Matrix
    draws: Float[Array, "draw shared cell"]


@jax.jit
def score_noise(
    colour: Colour,
    response: Float[Array, "shared channel stokes pixel"],
    regions: Regions,
    cell: Int[Array, " pixel"],
) -> ScoreNoise:
    """`response` is the score's, to noise in units of each pixel's whole rms."""

    def products(maps: Maps) -> Matrix:
        return regions.from_pixels(jnp.einsum("icsp,jcsp->ijp", maps, maps), cell)

    rms = colour.rms
    rms = rms.repeat(colour.grid.size // rms.shape[-1], axis=-1)
    weights = response / rms[None]
    if len(regions) == 1:
        areas = np.reshape(colour.grid.areas, (1, 1, 1, -1))  # which make `applied` its transpose
        whole = products(colour.applied(weights / areas) * areas)
        return ScoreNoise(whole - products(response), jnp.zeros((0, len(response), 1)))

    def score(key: Array) -> Float[Array, "shared cell"]:
        noise = colour.applied(jax.random.normal(key, response.shape[1:]))
        return regions.from_pixels(jnp.einsum("icsp,csp->ip", weights, noise), cell)

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS)
    return ScoreNoise(-products(response), jax.lax.map(jax.checkpoint(score), keys) / _DRAWS**0.5)
