"""The package's own components. Each is an SED of `seds`, with its usual pivot and variables."""

import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxmoments import seds
from jaxmoments._core import InputError, as_frequencies, built_in_unit, is_traced, unknown_name
from jaxmoments.model._component import Component, checked_fixed
from jaxmoments.moments import SED, Order
from jaxmoments.seds import COLDEST, HOTTEST, suppression

Pivot = Float[ArrayLike, "*pixels"]
Frequency = Float[ArrayLike, ""] | None

Weight = Literal["signal", "emissivity", "number"]


class BuiltIn(Component):
    """A component of the package's own, so that the unit of every parameter is known."""

    __init__ = Component.__init__  # in place of one made from the fields

    def _unit_of(self, parameter: str) -> str:
        return built_in_unit(parameter)


class Options(TypedDict, total=False):
    order: Order
    fixed: Iterable[str]
    variables: Mapping[str, str] | None
    amplitude: Pivot | None


def with_variables(options: Options, **defaults: str) -> Options:
    """The options, with these expansion variables unless the user chose others."""
    return options | {"variables": {**defaults, **(options.get("variables") or {})}}


def checked(component: object, options: Options) -> Options:
    """Refuse a keyword that is neither the built-in's own nor an option."""
    for key in options.keys() - Options.__annotations__.keys():
        own = inspect.signature(type(component).__init__).parameters.keys() - {"self", "options"}
        known = [*sorted(own), *Options.__annotations__]
        raise unknown_name(f"keyword of {type(component).__name__},", key, known)
    return options


class Blackbody(BuiltIn):
    """`B(nu, temperature)` itself, as in the CMB's monopole. Its amplitude is fixed at 1.

    The temperature is a number or a map, as is every pivot of a component.

    Example:
        >>> model = jm.Model(monopole=jm.Blackbody())
        >>> print(model.predict(jm.Channels([160.0], "MJy/sr"), {}).round(2))
        [383.88]
    """

    def __init__(
        self,
        temperature: Pivot = seds.T_CMB,
        *,
        order: Order = 0,
        fixed: Iterable[str] = (),
        variables: Mapping[str, str] | None = None,
    ) -> None:
        held = checked_fixed(fixed, {"amplitude": 1.0, "temperature": temperature})
        super().__init__(
            seds.blackbody,
            {"temperature": temperature},
            nu0=None,
            order=order,
            fixed=("amplitude", *held),
            variables=variables,
            amplitude=1.0,
        )


class CMB(BuiltIn):
    """`dB/dT`. In K_CMB the amplitude is the temperature anisotropy, whatever `nu0` is.

    It has no spectral parameter, and so no moments.

    Example:
        >>> channels = jm.Channels([30.0, 353.0], "uK_CMB")
        >>> print(jm.Model(cmb=jm.CMB()).predict(channels, {"cmb.amplitude": 70.0}))
        [70. 70.]
    """

    def __init__(self, *, nu0: Frequency = 100.0, **options: Unpack[Options]) -> None:
        super().__init__(seds.cmb, {}, nu0=nu0, **checked(self, options))


class YDistortion(BuiltIn):
    """The Compton distortion, `y T dB/dT (x coth(x/2) - 4)`.

    The amplitude is y itself, unless `nu0` is given.

    Example:
        >>> channels = jm.Channels([30.0, 353.0], "uK_CMB")
        >>> print(jm.Model(sz=jm.YDistortion()).predict(channels, {"sz.amplitude": 1e-5}).round(1))
        [-53.2  61.1]
    """

    def __init__(self, *, nu0: Frequency = None, **options: Unpack[Options]) -> None:
        super().__init__(seds.y_distortion, {}, nu0=nu0, **checked(self, options))


class MuDistortion(BuiltIn):
    """The chemical potential, `mu T dB/dT (1/2.1923 - 1/x)`.

    The amplitude is mu itself, unless `nu0` is given.

    Example:
        >>> channels = jm.Channels([30.0, 353.0], "nK_CMB")
        >>> print(jm.Model(mu=jm.MuDistortion()).predict(channels, {"mu.amplitude": 2e-8}).round(1))
        [-78.3  16.1]
    """

    def __init__(self, *, nu0: Frequency = None, **options: Unpack[Options]) -> None:
        super().__init__(seds.mu_distortion, {}, nu0=nu0, **checked(self, options))


class PowerLaw(BuiltIn):
    """`amplitude (nu / nu0)^alpha` in intensity. Its moments multiply powers of `ln(nu / nu0)`.

    The index is a number or a map.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.5, nu0=10.0))
        >>> print(model.predict(jm.Channels([10.0, 40.0], "Jy"), {"radio.amplitude": 2.0}))
        [2. 1.]
    """

    def __init__(self, alpha: Pivot, *, nu0: Frequency = 30.0, **options: Unpack[Options]) -> None:
        super().__init__(seds.power_law, {"alpha": alpha}, nu0=nu0, **checked(self, options))


class Synchrotron(BuiltIn):
    """`amplitude (nu / nu0)^beta` in Rayleigh-Jeans temperature, or `nu^(beta + 2)` in intensity.

    The index is a number or a map.

    Example:
        >>> model = jm.Model(sync=jm.Synchrotron(-3.0, nu0=30.0))
        >>> print(model.predict(jm.Channels([30.0, 60.0], "uK_RJ"), {"sync.amplitude": 80.0}))
        [80. 10.]
    """

    def __init__(
        self, beta: Pivot = -3.0, *, nu0: Frequency = 30.0, **options: Unpack[Options]
    ) -> None:
        super().__init__(seds.synchrotron, {"beta": beta}, nu0=nu0, **checked(self, options))


class CurvedPowerLaw(BuiltIn):
    """`(nu / nu0)^(alpha + curvature ln(nu / nu0) / 2)`.

    It is the exact average over a Gaussian distribution of indices, of variance `curvature`.

    Example:
        >>> jm.Model(radio=jm.model.CurvedPowerLaw(-0.7, nu0=10.0)).parameters
        ('radio.amplitude', 'radio.alpha', 'radio.curvature')
    """

    def __init__(
        self,
        alpha: Pivot,
        curvature: Pivot = 0.0,
        *,
        nu0: Float[ArrayLike, ""] = 30.0,
        **options: Unpack[Options],
    ) -> None:
        sed = Partial(curved_power_law, as_frequencies(nu0, "`nu0`"))
        super().__init__(
            sed, {"alpha": alpha, "curvature": curvature}, nu0=nu0, **checked(self, options)
        )


class LogPolynomial(BuiltIn):
    """`exp(alpha L + cumulant2 L^2 / 2! + cumulant3 L^3 / 3! + ...)`, with `L = ln(nu / nu0)`.

    The coefficients, up to `degree`, are the cumulants of the emitters' indices. They start at 0.

    Example:
        >>> jm.Model(radio=jm.model.LogPolynomial(-0.7, degree=3)).parameters
        ('radio.amplitude', 'radio.alpha', 'radio.cumulant2', 'radio.cumulant3')
    """

    def __init__(
        self,
        alpha: Pivot,
        *,
        degree: int,
        nu0: Float[ArrayLike, ""] = 30.0,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(degree, numbers.Integral) or degree < 1:
            raise InputError(f"`degree` must be a whole number, 1 or more, not {degree!r}.")
        params = {"alpha": alpha} | {f"cumulant{k}": 0.0 for k in range(2, degree + 1)}
        sed = Partial(log_polynomial_by_name, as_frequencies(nu0, "`nu0`"))
        super().__init__(sed, params, nu0=nu0, **checked(self, options))


def curved_power_law(nu0: Array, nu: Array, alpha: Array, curvature: Array) -> Array:
    return seds.log_polynomial(nu, nu0, alpha, curvature)


def log_polynomial_by_name(nu0: Array, nu: Array, alpha: Array, **higher: Array) -> Array:
    cumulants = (higher[f"cumulant{k}"] for k in range(2, len(higher) + 2))
    return seds.log_polynomial(nu, nu0, alpha, *cumulants)


class GrayBody(BuiltIn):
    """`B(nu, temperature)`, with a free amplitude.

    `weight` says what the amplitude is, and so how the moments weigh the emitters. With
    `x = h nu / k T`, and in Jy/sr:

    - "signal": the signal at `nu0`.
    - "emissivity": `A0` in `A0 nu^3 / (exp(x) - 1)`.
    - "number": `B` in `B x^3 / (exp(x) - 1)`, which counts photons. It is `A0 (k T / h)^3`, and
      the expansion is then in `T / Tbar - 1`.

    Only "signal" takes a `nu0`.

    Example:
        >>> jm.Model(cold=jm.GrayBody(10.0, order=2)).parameters
        ('cold.amplitude', 'cold.temperature', 'cold.omega_temperature2')
    """

    def __init__(
        self,
        temperature: Pivot,
        *,
        nu0: Frequency = 100.0,
        weight: Weight = "signal",
        **options: Unpack[Options],
    ) -> None:
        sed: SED = gray_by_number if _checked(weight) == "number" else seds.gray_body
        if weight != "signal":
            _check_unused(nu0, 100.0, weight)
            nu0 = None
        super().__init__(
            sed, {"temperature": temperature}, nu0=nu0, **checked(self, _for(weight, options))
        )


class ModifiedBlackbody(BuiltIn):
    """`nu^beta B(nu, temperature)`: thermal dust, or the infrared background.

    `weight` says what the amplitude is, and so how the moments weigh the emitters. With
    `x = h nu / k T`, and in Jy/sr:

    - "signal": the signal at `nu0`.
    - "emissivity": `A0` in `A0 (nu / nu0)^beta nu^3 / (exp(x) - 1)`. Here `nu0` may be "thermal",
      which is `k Tbar / h` and moves with the fit.
    - "number": `B` in `B x^(3 + beta) / (exp(x) - 1)`. The expansion is then in `T / Tbar - 1`,
      and there is no `nu0`.

    Example:
        >>> list(jm.ModifiedBlackbody(beta=1.55, temperature=20.0, nu0=353.0, order=2).moments)
        ['beta2', 'beta1_temperature1', 'temperature2']
    """

    def __init__(
        self,
        beta: Pivot = 1.55,
        temperature: Pivot = 20.0,
        *,
        nu0: Frequency | Literal["thermal"] = 353.0,
        weight: Weight = "signal",
        **options: Unpack[Options],
    ) -> None:
        sed: SED = dust_by_number if _checked(weight) == "number" else seds.modified_blackbody
        normalised_at = None
        if isinstance(nu0, str):
            if (nu0, weight) != ("thermal", "emissivity"):
                raise InputError(
                    f'`nu0` must be a frequency, or "thermal" with weight="emissivity", not '
                    f"{nu0!r} with weight={weight!r}."
                )
            sed = dust_by_emissivity_at_thermal_pivot
        elif weight == "emissivity":
            sed = Partial(dust_by_emissivity, as_frequencies(nu0, "`nu0`"))
        elif weight == "signal":
            normalised_at = nu0
        else:
            _check_unused(nu0, 353.0, weight)
        params = {"beta": beta, "temperature": temperature}
        super().__init__(sed, params, nu0=normalised_at, **checked(self, _for(weight, options)))


def _checked(weight: Weight) -> Weight:
    if weight not in (known := ("signal", "emissivity", "number")):
        raise unknown_name("weight", weight, known)
    return weight


def _check_unused(nu0: Frequency, default: float, weight: Weight) -> None:
    if nu0 is None:
        return
    if is_traced(nu0) or (as_frequencies(nu0, "`nu0`") != default).any():
        raise InputError(
            f"With weight={weight!r} the amplitude refers to no frequency, so `nu0` has no "
            'effect. Leave it out, or use weight="signal".'
        )


def _for(weight: Weight, options: Options) -> Options:
    return with_variables(options, temperature="fractional") if weight == "number" else options


def gray_by_number(nu: Array, temperature: Array) -> Array:
    return seds.gray_body(nu, temperature) * (seds.H_OVER_K / temperature) ** 3


def dust_by_number(nu: Array, beta: Array, temperature: Array) -> Array:
    x = seds.H_OVER_K * nu / temperature
    return jnp.exp(beta * jnp.log(x)) * gray_by_number(nu, temperature)


def dust_by_emissivity(nu0: Array, nu: Array, beta: Array, temperature: Array) -> Array:
    return seds.power_law(nu / nu0, beta) * seds.gray_body(nu, temperature)


def dust_by_emissivity_at_thermal_pivot(
    nu: Array, beta: Array, temperature: Array, *, pivot: Mapping[str, Array]
) -> Array:
    return dust_by_emissivity(pivot["temperature"] / seds.H_OVER_K, nu, beta, temperature)


class FreeFree(BuiltIn):
    """The Gaunt factor at an electron `temperature`, expanded in `ln nu_ff`.

    The spectrum barely depends on the temperature, so most fits fix it or give it a prior.
    `suppressed=False` leaves out the cut-off at high frequency. With `nu0=None` the amplitude and
    the weights are the paper's epsilon, in Jy/sr.

    Example:
        >>> model = jm.Model(ff=jm.FreeFree(7000.0, nu0=30.0, fixed=["temperature"]))
        >>> print(model.predict(jm.Channels([30.0, 90.0], "Jy"), {"ff.amplitude": 1.0}).round(3))
        [1.    0.855]
    """

    def __init__(
        self,
        temperature: Pivot = 7000.0,
        *,
        nu0: Frequency = 30.0,
        suppressed: bool = True,
        **options: Unpack[Options],
    ) -> None:
        sed = seds.free_free if suppressed else unsuppressed_free_free
        options = with_variables(options, temperature="log_nu_ff")
        super().__init__(sed, {"temperature": temperature}, nu0=nu0, **checked(self, options))


class IonicFreeFree(BuiltIn):
    """Free-free with its cut-off, expanded in `ln nu_ff` and in `zeta / zetabar - 1`.

    `zeta` is `charge^(-2/3)`. Only the cut-off, above 1 THz, tells the two parameters apart.
    It is expanded exactly, unless `rho_order` truncates it at that order in `T_CMB / T_e`; the
    paper takes 2.

    Example:
        >>> list(jm.model.IonicFreeFree(nu_ff=4700.0, order=2).moments)
        ['nu_ff2', 'nu_ff1_charge1', 'charge2']
    """

    def __init__(
        self,
        nu_ff: Pivot,
        charge: Pivot = 1.0,
        *,
        nu0: Frequency = 30.0,
        rho_order: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not (rho_order is None or (isinstance(rho_order, numbers.Integral) and rho_order >= 0)):
            raise InputError(f"`rho_order` must be None, or 0 or more, not {rho_order!r}.")
        sed: SED = ionic_free_free if rho_order is None else Truncated(int(rho_order))
        options = with_variables(options, nu_ff="logarithmic", charge="zeta")
        super().__init__(sed, {"nu_ff": nu_ff, "charge": charge}, nu0=nu0, **checked(self, options))


def unsuppressed_free_free(nu: Array, temperature: Array) -> Array:
    return seds.free_free(nu, temperature, suppressed=False)


def ionic_free_free(nu: Array, nu_ff: Array, charge: Array) -> Array:
    cut_off = suppression(nu, seds.electron_temperature(nu_ff, charge))
    return seds.gaunt_factor(nu, nu_ff) * cut_off


class Truncated(eqx.Module):
    order: int = eqx.field(static=True)

    def __call__(
        self, nu: Array, nu_ff: Array, charge: Array, *, pivot: Mapping[str, Array]
    ) -> Array:
        mean = seds.electron_temperature(**pivot)
        change = mean / seds.electron_temperature(nu_ff, charge) - 1  # of rho, in proportion
        derivative: Callable[[Array], Array] = lambda u: suppression(nu, mean / (1 + u))  # noqa: E731
        cut_off, factor = derivative(jnp.zeros(())), jnp.ones(())
        for power in range(1, self.order + 1):
            derivative, factor = jax.jacfwd(derivative), factor * change / power
            cut_off += factor * derivative(jnp.zeros(()))
        return seds.gaunt_factor(nu, nu_ff) * cut_off


class SpinningDust(BuiltIn):
    """`exp(-ln^2(nu / peak) / (2 width^2))`, expanded in the logarithms of both.

    The peak is in GHz. Each is a number or a map.

    Example:
        >>> model = jm.Model(ame=jm.SpinningDust(peak=25.0, width=0.5, nu0=25.0))
        >>> print(model.predict(jm.Channels([25.0, 50.0], "Jy"), {"ame.amplitude": 1.0}).round(3))
        [1.    0.383]
    """

    def __init__(
        self,
        peak: Pivot = 25.0,
        width: Pivot = 0.5,
        *,
        nu0: Frequency = 30.0,
        **options: Unpack[Options],
    ) -> None:
        options = with_variables(options, peak="logarithmic", width="logarithmic")
        super().__init__(
            seds.spinning_dust, {"peak": peak, "width": width}, nu0=nu0, **checked(self, options)
        )


class RelativisticSZ(BuiltIn):
    """`y Sum_k omega_k (d^k S / dT^k) / k!`, where `S` is `seds.relativistic_sz` and T is in keV.

    The amplitude is y itself, unless `nu0` is given. So the moments weigh the gas by y, as those
    of Chluba et al. (2013) do: a free `electron_temperature` is the y-weighted mean, and
    `omega_electron_temperature2` the variance about it, in keV^2. The variable is linear, which
    holds at 0 keV too. The pivot is a number or a map, up to 100 keV.

    Example:
        >>> jm.Model(sz=jm.model.RelativisticSZ(electron_temperature=5.0, order=2)).parameters
        ('sz.amplitude', 'sz.electron_temperature', 'sz.omega_electron_temperature2')
    """

    def __init__(
        self,
        electron_temperature: Pivot = 5.0,
        *,
        nu0: Frequency = None,
        **options: Unpack[Options],
    ) -> None:
        params = {"electron_temperature": electron_temperature}
        super().__init__(seds.relativistic_sz, params, nu0=nu0, **checked(self, options))
        (pivot,) = self._pivot
        # A bad value in a map fails its own pixel only.
        if isinstance(pivot, np.ndarray) and not pivot.ndim and not COLDEST <= pivot <= HOTTEST:
            raise InputError(
                f"`electron_temperature` is in keV, and must be from {COLDEST:g} to {HOTTEST:g}, "
                f"not {pivot:g}. One keV is 1.16e7 K."
            )

    def _unit_of(self, parameter: str) -> str:
        return "keV"

    @property
    def _advice_if_not_finite(self) -> str:
        return f"Choose an `electron_temperature` from 0 to {HOTTEST:g} keV."
