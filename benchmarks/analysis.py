"""A PIXIE forecast with its compilation, and the Gaussian-index prediction to multipole 2,000."""

import jax
import numpy as np
from memory import peak_bytes
from timing import timed

import jaxmoments as jm

ELL = np.arange(2001)


def prediction(rows: int) -> jax.Array:
    """Of all LiteBIRD's cross spectra, in intensity or in E and B."""
    model = jm.Model(dust=jm.ModifiedBlackbody(order={"beta": 2}))
    falling = (ELL >= 2) * np.maximum(ELL, 1.0) ** -2.7
    spectra = {"dust.amplitude": np.squeeze([falling] * rows), "dust.beta": 0.05 * falling}
    moments = jm.analysis.gaussian_spectra(model, spectra)
    return jm.analysis.cross_spectra(model, jm.experiment("LiteBIRD").channels("uK_CMB"), moments)


def forecast() -> jm.analysis.Forecast:
    """399 channels and 20 parameters."""
    model = jm.Model(
        shift=jm.CMB(),
        y=jm.YDistortion(),
        mu=jm.MuDistortion(),
        dust=jm.ModifiedBlackbody(1.53, 21.0, order=3),
        cib=jm.ModifiedBlackbody(0.86, 18.8),
        sync=jm.Synchrotron(-2.8, order=2),
        free=jm.FreeFree(fixed="temperature"),
    )
    amplitudes = [0.0, 1.8e-6, 2e-8, 1e5, 1e5, 800.0, 500.0]
    sky = {f"{name}.amplitude": a for name, a in zip(model.components, amplitudes, strict=True)}
    return jm.forecast(model, jm.experiment("PIXIE").channels("Jy/sr"), sky, 5.0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first, result = timed(forecast)
    print(f"Forecast of {len(result.covariance_names)} parameters: {first:.1f} s with compilation")
    print(f"  and then {timed(forecast)[0]:.3f} s")
    for rows, name in enumerate(("intensity", "E and B"), start=1):
        first, *later = (timed(prediction, rows)[0] for _ in range(6))
        print(f"Gaussian index, {name}: {np.median(later):.3f} s, after {first:.1f} s at first")
    print(f"Peak memory of the whole process: {peak_bytes() / 1e9:.2f} GB")
