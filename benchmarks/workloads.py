"""The benchmark skies. Their SEDs are written out here, apart from the package's."""

import os
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxmoments as jm

H_OVER_K = 0.04799243073366221  # K / GHz
PIXEL_ARCMIN = 55.0
SPECTRAL_PRIORS = {
    "dust.beta": (1.55, 0.2),
    "dust.temperature": (20.0, 3.0),
    "sync.beta": (-3.0, 0.3),
}
OMEGA_WIDTH = 0.05
DATA = Path(os.environ.get("JAXMOMENTS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Workload(NamedTuple):
    name: str
    order: int
    stokes: str
    nu: np.ndarray
    sigma: np.ndarray
    data: np.ndarray
    cmb: np.ndarray

    def arguments(self, order: int | None = None) -> dict:
        """Those of `jm.fit`."""
        order = self.order if order is None else order
        priors = {name: dist.Normal(*moments) for name, moments in SPECTRAL_PRIORS.items()}
        return {
            "model": jm.Model(
                cmb=jm.CMB(),
                dust=jm.ModifiedBlackbody(1.55, 20.0, nu0=353.0, order=order),
                sync=jm.Synchrotron(-3.0, nu0=30.0, order=order),
            ),
            "channels": jm.Channels(self.nu, unit="uK_CMB"),
            "data": self.data,
            "sigma": self.sigma,
            "priors": priors | {"*.omega_*": dist.Normal(0.0, OMEGA_WIDTH)},
            "stokes": self.stokes,
        }

    def first(self, pixels: int) -> "Workload":
        return self._replace(data=self.data[..., :pixels], cmb=self.cmb[..., :pixels])


def rj_to_cmb(nu, xp=np):
    x = H_OVER_K * nu / 2.7255
    return xp.expm1(x) ** 2 / (x**2 * xp.exp(x))


def dust(nu, beta, temperature, xp=np):
    planck = xp.expm1(H_OVER_K * 353 / temperature) / xp.expm1(H_OVER_K * nu / temperature)
    return (nu / 353) ** (beta + 1) * planck * rj_to_cmb(nu, xp) / rj_to_cmb(353.0)


def synchrotron(nu, beta, xp=np):
    return (nu / 30) ** beta * rj_to_cmb(nu, xp) / rj_to_cmb(30.0)


def w1(pixels: int, seed: int = 1) -> Workload:
    """LiteBIRD in Q and U at order 0, with signals from below the noise to 1,000 times above."""

    def amplitudes(rng, sigma) -> list[np.ndarray]:
        def polarised(noise: float) -> np.ndarray:
            angle = rng.uniform(0, 2 * np.pi, pixels)
            size = noise * 10 ** rng.uniform(-0.5, 3, pixels)
            return size * np.array([np.cos(angle), np.sin(angle)])

        return [polarised(sigma[-2]), polarised(sigma[0])]

    return _litebird("W1", pixels, seed, amplitudes)


def w1c(pixels: int, seed: int = 1) -> Workload:
    """The same with Planck's Commander maps of dust and synchrotron, at random pixels."""

    def amplitudes(rng, _) -> list[np.ndarray]:
        chosen = rng.integers(12 * 128**2, size=pixels)
        return [
            _commander_q_and_u(name)[:, chosen] * rj_to_cmb(nu0)
            for name, nu0 in (("dust", 353.0), ("sync", 30.0))
        ]

    return _litebird("W1c", pixels, seed, amplitudes)


def _commander_q_and_u(name: str) -> np.ndarray:
    """Read with NumPy alone, for a machine without healpy. Rows hold 1,024 pixels of I, Q and U."""
    content = (DATA / f"commander/{name}_IQU_0128.fits").read_bytes()
    header = content[:5760]
    if header.count(b"'1024E ") != 3 or b"ORDERING= 'RING" not in header:
        raise ValueError(f"The Commander map of {name} is not the file that this was written for.")
    rows = np.frombuffer(content, ">f4", 3 * 12 * 128**2, len(header)).reshape(-1, 3, 1024)
    return rows.transpose(1, 0, 2).reshape(3, -1)[1:].astype("f4")


def w3(pixels: int, seed: int = 1) -> Workload:
    """That sky, fitted with second moments in Q and U."""
    return w1c(pixels, seed)._replace(name="W3", order=2)


def _litebird(name: str, pixels: int, seed: int, amplitudes) -> Workload:
    rng = np.random.default_rng(seed)
    litebird = jm.experiment("LiteBIRD")
    nu = np.array(litebird.frequencies)
    sigma = litebird.sigma("uK_CMB", pixel_arcmin=PIXEL_ARCMIN, polarisation=True)
    cmb, (dusty, radio) = rng.normal(0, 0.5, (2, pixels)), amplitudes(rng, sigma)
    beta, temperature = rng.normal(1.55, 0.05, pixels), rng.normal(20, 1.5, pixels)
    index = rng.normal(-3, 0.1, pixels)
    data = np.empty((len(nu), 2, pixels))
    for row, frequency, noise in zip(data, nu, sigma, strict=True):
        row[:] = rng.normal(cmb, noise) + dusty * dust(frequency, beta, temperature)
        row += radio * synchrotron(frequency, index)
    return Workload(name, 0, "QU", nu, sigma, data, cmb)


def w2(pixels: int, seed: int = 2, width: float = 0.0) -> Workload:
    """PICO in intensity at order 2, with four emitters of each kind in every pixel.

    With a fractional `width`, each channel is a top-hat.
    """
    rng = np.random.default_rng(seed)
    pico = jm.experiment("PICO")
    nu, sigma = np.array(pico.frequencies), pico.sigma("uK_CMB", pixel_arcmin=PIXEL_ARCMIN)

    def emitters(typical: float) -> np.ndarray:
        return typical * rng.lognormal(0, 1, pixels) * rng.dirichlet(np.ones(4), pixels).T

    cmb, dusty, radio = rng.normal(0, 70, pixels), emitters(500), emitters(50)
    beta, temperature = rng.normal(1.55, 0.15, (4, pixels)), rng.normal(20, 2.5, (4, pixels))
    index = rng.normal(-3, 0.15, (4, pixels))
    data = np.empty((len(nu), pixels))
    points, weights = np.polynomial.legendre.leggauss(10 if width else 1)
    for row, centre, noise in zip(data, nu, sigma, strict=True):
        row[:], nodes = rng.normal(cmb, noise), centre * (1 + points * width / 2)
        shares = weights * nodes**2 / rj_to_cmb(nodes)
        for node, share in zip(nodes, shares / shares.sum(), strict=True):
            signal = dusty * dust(node, beta, temperature) + radio * synchrotron(node, index)
            row += share * signal.sum(axis=0)
    return Workload("W2", 2, "I", nu, sigma, data, cmb)


def own_dust(nu, beta, temperature):
    return nu ** (beta + 3) / jnp.expm1(H_OVER_K * nu / temperature)


def own_synchrotron(nu, beta):
    return nu ** (beta + 2)


def variants(workload) -> dict[str, dict]:
    """The arguments of the plain fit, and of the same with one thing changed."""
    plain, order, rng = workload.arguments(), workload.order, np.random.default_rng(0)
    own = jm.Model(
        cmb=jm.CMB(),
        dust=jm.Component(own_dust, {"beta": 1.55, "temperature": 20.0}, nu0=353, order=order),
        sync=jm.Component(own_synchrotron, {"beta": -3.0}, nu0=30, order=order),
    )
    bands = [jm.Bandpass.top_hat(nu, fractional_width=0.25) for nu in workload.nu]
    bounded = {"dust.beta": dist.Uniform(1.2, 1.9), "dust.temperature": dist.Uniform(14.0, 26.0)}
    data = workload.data
    sigma = workload.sigma.reshape(-1, *[1] * (data.ndim - 1))
    return {
        "plain": plain,
        "a user's SEDs": plain | {"model": own},
        "25% bands": plain | {"channels": jm.Channels(bands, "uK_CMB")},
        "bounded priors": plain | {"priors": plain["priors"] | bounded},
        "5% gaps": plain | {"data": np.where(rng.random(data.shape) < 0.05, np.nan, data)},
        "a noise map": plain | {"sigma": sigma * rng.uniform(1, 2, data.shape)},
    }
