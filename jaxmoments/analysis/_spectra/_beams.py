"""The spectra of moment maps through beams that may vary within a band."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments._core import InputError, Values, in_float64
from jaxmoments.analysis._spectra._power import at_one_pivot, checked_lmax, terms_of
from jaxmoments.instrument import Channels, SkyMaps, band_rule, beam_shares, in_full
from jaxmoments.model import Component, Model, Params


def moment_beams(
    model: Model, sky: SkyMaps, params: Params | None = None, *, lmax: int
) -> dict[str, Float[Array, "channel ell"]]:
    """What each channel records of each amplitude and coefficient, at each multipole.

    This is the band's average of the moment spectrum times the beam, `Int t(nu) F(nu) b_l(nu)`.
    Divided by `moment_spectra`, it is that term's effective beam, which differs between terms if
    the beam varies within the band. The pixel window is left out. Gaussian beams are those for
    polarisation if the maps hold "QU", and otherwise for intensity. It can be differentiated.

    Args:
        params: Pivots in place of the model's own.

    Example:
        >>> band = jm.Bandpass.top_hat(100.0, fractional_width=0.25)
        >>> nu, ell = np.linspace(87.5, 112.5, 11), np.arange(301)
        >>> table = np.exp(-np.outer((100 / nu) ** 2, ell * (ell + 1)) / 150**2 / 2)
        >>> sky = jm.SkyMaps(
        ...     jm.Channels([band], "uK_CMB"), nside=128, pixel_window=True,
        ...     beams=table[None], beam_frequencies=nu[None],
        ... )
        >>> model = jm.Model(dust=jm.ModifiedBlackbody(), sync=jm.Synchrotron())
        >>> beams = jm.analysis.moment_beams(model, sky, lmax=300)
        >>> for name in ("dust.amplitude", "sync.amplitude"):
        ...     print(f"{beams[name][0, 300] / beams[name][0, 0]:.3f}")
        0.145
        0.133
    """
    if not isinstance(sky, SkyMaps):
        raise InputError(f"`sky` must be a SkyMaps, not {type(sky).__name__}.")
    names, fixed = list(terms_of(model)), at_one_pivot(model, params)
    tables = sky._whole_beam_tables(checked_lmax(lmax), 2 * (sky.stokes == "QU"))
    frequencies = sky._beam_frequencies
    channels = sky.channels if frequencies is None else in_full(sky.channels)
    function = functools.partial(_through_beams, frequencies=frequencies)
    rows = in_float64("A beam", function, fixed._components, channels, tables)
    return dict(zip(names, rows, strict=True))


@functools.partial(jax.jit, static_argnames="frequencies")
def _through_beams(
    components: tuple[Component, ...],
    channels: Channels,
    tables: Float[Array, "channel frequency ell"],
    frequencies: tuple[tuple[float, ...], ...] | None,
) -> Float[Array, "term channel ell"]:
    """The beam is a sum over its table's rows, so each row meets one average over the band."""
    nodes = band_rule(channels)[0]
    shares = jnp.ones((1, *nodes.shape)) if frequencies is None else beam_shares(frequencies, nodes)
    unit_factors = channels._unit_factors([component.nu0 for component in components])

    def spectra(share: Float[Values, "node channel"]) -> Float[Array, "term channel"]:
        pairs = zip(components, unit_factors, strict=True)
        each = (c._spectra(channels, u * share.ravel(), list(c.params.values())) for c, u in pairs)
        return jnp.stack([row for rows in each for row in rows])

    return jnp.einsum("ftc,cfl->tcl", jax.vmap(spectra)(shares), tables)
