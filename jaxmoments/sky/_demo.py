"""A bright patch of sky with layered foregrounds, fitted without and with moments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmoments._core import format_table
from jaxmoments.fitting import FitResult, fit
from jaxmoments.instrument import Channels, experiment
from jaxmoments.model import CMB, Model, ModifiedBlackbody, Synchrotron

_LAYERS = 4
_Patch = Float[np.ndarray, "side side"]


class Demo(NamedTuple):
    """The true CMB in uK, and the fits by their description."""

    cmb: _Patch
    fits: dict[str, FitResult]

    def cmb_error(self, name: str) -> _Patch:
        """The recovered CMB less the true one."""
        return np.asarray(self.fits[name].params["cmb.amplitude"]) - self.cmb

    def scores(self) -> dict[str, dict[str, float]]:
        """Medians over the patch, for each fit."""
        return {
            name: {
                "chi2": float(np.nanmedian(result.chi2)),
                "dof": float(np.median(result.dof)),
                "cmb_error": float(np.nanmedian(np.abs(self.cmb_error(name)))),
                "cmb_error_claimed": float(np.nanmedian(result.errors["cmb.amplitude"])),
            }
            for name, result in self.fits.items()
        }

    def table(self) -> str:
        """The scores as text."""
        header = ("median pixel", "chi2", "dof", "CMB error (uK)", "error bar (uK)")
        formats = (",.1f", ".0f", ".3f", ".3f")
        rows = [(name, *map(format, row.values(), formats)) for name, row in self.scores().items()]
        return "\n".join(format_table(header, rows))


def _model(order: int) -> Model:
    return Model(cmb=CMB(), dust=ModifiedBlackbody(order=order), sync=Synchrotron(order=order))


def _random_field(rng: np.random.Generator, side: int, slope: float, layers: int) -> np.ndarray:
    """Gaussian fields of unit variance, whose power falls as the wavenumber to `slope`."""
    wavenumber = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    filtered = np.fft.rfft2(rng.normal(size=(layers, side, side))) * (wavenumber + 2 / side) ** (
        slope / 2
    )
    fields = np.fft.irfft2(filtered, (side, side))
    fields -= fields.mean(axis=(1, 2), keepdims=True)
    return fields / fields.std(axis=(1, 2), keepdims=True)


def _simulate(rng: np.random.Generator, channels: Channels, side: int) -> tuple[_Patch, np.ndarray]:
    """The CMB, and the signal. Each layer is a textbook SED; only their sum is not."""

    def layers() -> np.ndarray:
        return _random_field(rng, side, -3.5, _LAYERS)

    cmb = 70 * _random_field(rng, side, -3.0, 1)[0]
    params = {
        "cmb.amplitude": cmb / _LAYERS,
        "dust.amplitude": 3000 / _LAYERS * np.exp(0.5 * layers()),
        "dust.beta": 1.55 + 0.15 * layers(),
        "dust.temperature": 20 + 2.5 * layers(),
        "sync.amplitude": 3000 / _LAYERS * np.exp(0.5 * layers()),
        "sync.beta": -3 + 0.2 * layers(),
    }
    return cmb, np.asarray(_model(0).predict(channels, params)).sum(axis=1)


def run_demo(side: int = 128, seed: int = 0) -> Demo:
    """Observe the patch with PICO, in pixels of 55 arcmin, and fit it twice."""
    from numpyro.distributions import Normal

    rng = np.random.default_rng(seed)
    pico = experiment("PICO")
    channels, sigma = pico.channels("uK_CMB"), pico.sigma("uK_CMB", pixel_arcmin=55)
    cmb, signal = _simulate(rng, channels, side)
    data = rng.normal(signal, sigma[:, None, None])
    priors = {
        "dust.beta": Normal(1.55, 0.2),
        "dust.temperature": Normal(20.0, 3.0),
        "sync.beta": Normal(-3.0, 0.3),
        "*.omega_*": Normal(0.0, 0.02),
    }
    orders = {"without moments": 0, "with moments": 2}
    fits = {
        name: fit(_model(n), channels, data, sigma, priors=priors) for name, n in orders.items()
    }
    return Demo(cmb, fits)
