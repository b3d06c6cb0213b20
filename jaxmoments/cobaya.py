"""A likelihood for Cobaya, so that band-powers of B modes can join other data.

It needs the `cobaya` extra. In Cobaya's input:

    likelihood:
      jaxmoments.cobaya.BModes:
        run_file: examples/bk15.toml
"""

import functools
from pathlib import Path

import jax
import numpy as np
from cobaya.likelihood import Likelihood

from jaxmoments._core import Density, Distribution, Document, InputError
from jaxmoments.cli.output import plain_names
from jaxmoments.cli.run_files import BModesRun

__all__ = ["BModes"]

_FLAT_REACH = 50  # errors on each side of the fit, since Cobaya's priors must be proper
_LEAST_LMAX, _LENSING_REACH = 2700, 2000  # the second is beyond the windows
_CMB_PARAMETERS = ("r", "a_lens")


class BModes(Likelihood):
    """The `PowerLawLikelihood` of a run file of `jaxmoments bmodes`.

    Each free parameter is declared with the file's prior and the fit's error, and with `_` in place
    of the dot in its name. Cobaya's `params` may override any.

    Attributes:
        run_file: Its path.
        from_theory: Whether the CMB's spectra, and so r, come from a theory code such as CAMB.
    """

    run_file: str = ""
    from_theory: bool = False
    type = "CMB"

    @classmethod
    def get_modified_defaults(
        cls, defaults: Document, input_options: Document | None = None
    ) -> Document:
        """Cobaya's hook for the parameters that a likelihood brings."""
        options = input_options or {}
        if not options.get("run_file"):
            return defaults
        params = _opened(options["run_file"])[2]
        if options.get("from_theory"):
            params = {name: own for name, own in params.items() if name not in _CMB_PARAMETERS}
        return defaults | {"params": jax.tree.map(lambda leaf: leaf, params)}  # a sorted copy

    def initialize(self) -> None:
        """Read the data."""
        run, names, _ = _opened(self.run_file)
        own = names.keys() - set(_CMB_PARAMETERS) if self.from_theory else names.keys()
        self._names = {names[name]: name for name in own}
        self._lmax = run.data.windows.shape[-1] - 1

        def with_spectra(params: dict[str, float], spectra: np.ndarray) -> jax.Array:
            return run.power_laws(lensing=spectra, tensor=0 * spectra)(params)

        if self.from_theory and run.fixed.keys() & set(_CMB_PARAMETERS):
            raise InputError("With `from_theory`, r and a_lens are the theory's. Unfix them.")
        with jax.enable_x64(True):
            self._function = (
                jax.jit(with_spectra) if self.from_theory else jax.device_put(run.power_laws())
            )

    def get_can_support_params(self) -> list[str]:
        """Also those that the file leaves at their defaults, such as gains."""
        return list(self._names)

    def get_requirements(self) -> Document:
        """The spectra of EE and BB, if they come from a theory code.

        Lensing makes B modes from far smaller scales, and a theory code stops where it is asked to.
        """
        lmax = max(_LEAST_LMAX, self._lmax + _LENSING_REACH)
        return {"Cl": dict.fromkeys(("ee", "bb"), lmax)} if self.from_theory else {}

    def logp(self, **values: float) -> float:
        """The logarithm of the likelihood, without the priors."""
        params = {
            self._names[key]: float(values[key]) for key in values.keys() & self._names.keys()
        }
        with jax.enable_x64(True):
            if not self.from_theory:
                return float(self._function(params))
            # The channels' unit holds for 2.7255 K, whatever temperature the theory has.
            spectra = self.provider.get_Cl(ell_factor=False, units="FIRASmuK2")
            rows = np.array([spectra[mode][: self._lmax + 1] for mode in ("ee", "bb")])
            return float(self._function(params, rows))


def _opened(run_file: str) -> tuple[BModesRun, dict[str, str], Document]:
    """Cobaya asks several times, and a fit takes seconds."""
    if not run_file:
        raise InputError("jaxmoments.cobaya.BModes needs `run_file`. Give its path.")
    path = Path(run_file).resolve()
    return _read_and_fitted(path, path.stat().st_mtime_ns if path.exists() else 0)


@functools.lru_cache(maxsize=4)
def _read_and_fitted(path: Path, _: int) -> tuple[BModesRun, dict[str, str], Document]:
    """The run, each parameter's name in Cobaya, and the declarations of those that are free."""
    run = BModesRun(path)
    if run.keys.foregrounds.spectra != "power_law":
        raise InputError(f'{path}: Cobaya takes only spectra = "power_law". Change that key.')
    likelihood = run.power_laws()
    names = plain_names([name for name, _ in likelihood._known if name not in run.fixed])
    best, priors, params = likelihood.fit(priors=run.priors), likelihood._matched(run.priors), {}
    for name, value in best.params.items():
        error = best.errors[name]
        params[names[name]] = {
            "prior": _declared(priors.get(name), value, error),
            "ref": {"dist": "norm", "loc": value, "scale": error / 2},
            "proposal": error / 2,
        }
    return run, names, params


def _declared(prior: Distribution | None, value: float, error: float) -> Document:
    """One of a run file's priors, in SciPy's terms."""
    kind: str = type(prior).__name__
    own: Distribution = prior
    if kind == "Normal":
        return {"dist": "norm", "loc": float(own.loc), "scale": float(own.scale)}
    if kind == "HalfNormal":
        return {"dist": "halfnorm", "loc": 0.0, "scale": float(own.scale)}
    if kind == "LogNormal":
        return {
            "dist": "lognorm",
            "s": float(own.scale),
            "loc": 0.0,
            "scale": float(np.exp(own.loc)),
        }
    bounds = np.array([-np.inf, np.inf] if prior is None else Density("A prior", prior).bounds)
    low, high = np.where(
        np.isfinite(bounds), bounds, value + _FLAT_REACH * error * np.array([-1, 1])
    )
    return {"min": float(low), "max": float(high)}
