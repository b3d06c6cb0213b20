"""What the CMB, the foregrounds and the instruments' systematics add to each pair of channels."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import InputError, Name, Numbers, Values, is_traced, replaced, safe_sqrt, warn
from jaxmoments._likelihood import check_model
from jaxmoments.analysis._band_powers import BandPowers, pairs_of
from jaxmoments.analysis._bmodes._multipoles import Correlations, Grid
from jaxmoments.analysis._spectra import (
    Pair,
    d_ell_factor,
    gaussian_pairs,
    link_weights,
    mixing_matrix,
    terms_of,
)
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.model import CMB, Component, Model, Params

CMB_DEFAULTS = {"r": 0.0, "a_lens": 1.0}

MOST_MULTIPOLE_WITH_MOMENTS = 5000
_LEVELS = {"lensing": 2e-6, "tensor": 1e-4}  # roughly their C_l of BB, from l = 20 to 80
_HIGHEST_TRIED = 6  # as the next order, since higher ones take long to compile
_FIELDS_REACH = 2  # times the windows', since a product mixes higher multipoles into those

Named = Mapping[str, Float[Array, ""]]

_NOMINAL = {"gain": 1.0, "shift": 0.0, "angle": 0.0}


def foregrounds_of(model: Model) -> dict[str, Component]:
    return {label: own for label, own in model.components.items() if not isinstance(own, CMB)}


def check_arguments(model: Model, data: BandPowers) -> None:
    check_model(model)
    if not isinstance(data, BandPowers):
        raise InputError(f"`data` must be BandPowers, not {type(data).__name__}.")


def as_template(
    name: str, given: Numbers, data: BandPowers, may_have_ee: bool = False
) -> Float[Values, "*mode ell"]:
    """`C_l` in uK_CMB^2, as far as the windows reach."""
    template, reach = as_signal(given, f"`{name}`", "uK_CMB", power=2), data.windows.shape[-1]
    is_shaped = template.ndim == 1 or (may_have_ee and template.shape[:-1] == (2,))
    if not is_shaped:
        raise InputError(
            f"`{name}` has the shape {template.shape}. Give one row, the `C_l` of BB"
            f"{', or the two rows (EE, BB)' * may_have_ee}. In CAMB's arrays, BB is [:, 2]."
        )
    is_short = template.shape[-1] < reach
    if is_short or not (is_traced(template) or np.isfinite(template[..., :reach]).all()):
        raise InputError(f"`{name}` must be finite `C_l` from l = 0 to {reach - 1} or more.")
    if not is_traced(template) and (ell := min(80, reach - 1)) >= 20:
        level = np.atleast_2d(template)[-1, ell]
        if level and not 1e-4 < level / _LEVELS[name] < 100:
            warn(
                f"`{name}` has the BB {level:.2g} at l = {ell}, where the CMB's is about "
                f"{_LEVELS[name]:.0e}. Give C_l in uK_CMB^2; divide a D_l by l (l + 1) / (2 pi)."
            )
    return template[..., :reach]


def cmb_shape(channels: Channels) -> Float[Array, " pair"]:
    """What each pair of channels makes of one uK_CMB^2."""
    thermodynamic = replaced(channels, unit="uK_CMB")
    cmb = Model(cmb=CMB()).predict(thermodynamic, {"cmb.amplitude": 1.0})
    cmb = cmb * thermodynamic.factor_to(channels.unit)
    return pairs_of(jnp.outer(cmb, cmb))


def pair_shapes(
    model: Model, channels: Channels, pairs: Sequence[Pair], pivots: Params
) -> Float[Array, "pair moment_pair"]:
    """What it makes of the spectrum of each of those pairs of moment maps, in both orders."""
    mixing, terms = mixing_matrix(model, channels, pivots), list(terms_of(model))
    first, second = np.array([[terms.index(name) for name in pair] for pair in pairs]).T
    product = mixing[:, None, first] * mixing[None, :, second]
    return pairs_of(product + product.swapaxes(0, 1) * (first != second)[None, None])


class Parameter(NamedTuple):
    default: float
    is_free: bool = True  # without a prior
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the flat prior that it has by default


class _Term(NamedTuple):
    pair: Pair
    c_ell: Float[Array, " node"]
    ee_over_bb: Float[Array, ""]


class PowerLaws(eqx.Module):
    model: Model
    grid: Grid
    _correlations: Correlations | None
    _ell0: Float[Values, ""]

    def __init__(self, model: Model, lmax: int, ell0: Float[Values, ""]) -> None:
        self.model, self._ell0, self.grid = model, ell0, Grid.up_to(lmax)
        orders = [order for own in model.components.values() for order in own._orders]
        if 1 in orders:
            raise InputError("A Gaussian field changes spectra from order 2. Give order 0 or 2.")
        if any(orders) and lmax > MOST_MULTIPOLE_WITH_MOMENTS:
            raise InputError(
                f"With moments, the windows may reach l = {MOST_MULTIPOLE_WITH_MOMENTS:,}, not "
                f"{lmax:,}. Leave out the highest bins."
            )
        self._correlations = None
        if any(orders):
            fields = Grid.up_to(_FIELDS_REACH * max(lmax, 2))
            self._correlations = Correlations.of(fields, self.grid, 1 + max(orders) // 2)

    def parameters(self) -> Iterator[tuple[str, Parameter]]:
        """All but the SEDs' own."""
        for label in foregrounds_of(self.model):
            yield f"{label}.power", Parameter(1.0, bounds=(0, np.inf))
            yield f"{label}.slope", Parameter(-0.5, bounds=(-4, 2))
            yield f"{label}.ee_over_bb", Parameter(2.0, is_free=False)
            for name in self._varying(label):
                yield f"{name}_power", Parameter(0.0, bounds=(0, np.inf))
                yield f"{name}_slope", Parameter(-3.5, bounds=(-6, -2))
        for first, second in itertools.combinations(self.model.components, 2):
            yield f"{first}_{second}.correlation", Parameter(0.0, bounds=(-1, 1))

    def at_next_order(self, lmax: int) -> "PowerLaws | None":
        """With the next even order in each parameter that varies. None if that adds nothing."""
        orders = {
            label: {
                name: order // 2 * 2 + 2 if 0 < order < _HIGHEST_TRIED else order
                for name, order in zip(own.params, own._orders, strict=True)
            }
            for label, own in self.model.components.items()
            if any(0 < order < _HIGHEST_TRIED for order in own._orders)
        }
        return PowerLaws(self.model.with_order(orders), lmax, self._ell0) if orders else None

    def spectra(self, channels: Channels, values: Named) -> list[Float[Array, "pair node"]]:
        """`C_l` of EE and of BB."""
        terms = [term for label in foregrounds_of(self.model) for term in self._own(label, values)]
        terms += self._correlated(values)
        if not terms:
            return [jnp.zeros((1, len(self.grid.ell)))] * 2
        pivots = {name: values[name] for name in self.model._defaults() if name in values}
        shapes = pair_shapes(self.model, channels, [term.pair for term in terms], pivots)
        bb = jnp.stack([term.c_ell for term in terms])
        ee = jnp.stack([term.c_ell * term.ee_over_bb for term in terms])
        return [shapes @ ee, shapes @ bb]

    def _varying(self, label: str) -> list[Name]:
        component = self.model.components[label]
        orders = zip(component.params, component._orders, strict=True)
        return [Name.of(label, name) for name, order in orders if order]

    def _law(self, ell: Values, power: Array, slope: Array) -> Array:
        return power * jnp.exp(slope * jnp.log(ell / self._ell0))

    def _amplitude(self, ell: Values, power: Array, slope: Array) -> Array:
        return self._law(ell, power, slope) / jnp.asarray(d_ell_factor(ell))

    def _own(self, label: str, values: Named) -> Iterator[_Term]:
        """Of each pair of one component's moment maps."""
        law = values[f"{label}.power"], values[f"{label}.slope"]
        ratio, varying = values[f"{label}.ee_over_bb"], self._varying(label)
        plain, transform = self._amplitude(self.grid.ell, *law), self._correlations
        if not varying or transform is None:
            yield _Term((f"{label}.amplitude",) * 2, plain, ratio)
            return
        fields = [
            self._law(transform.ell, values[f"{name}_power"], values[f"{name}_slope"])
            for name in varying
        ]
        variances = [transform.variance @ field for field in fields]
        amplitude, *functions = (
            transform.of_spectrum @ own for own in (self._amplitude(transform.ell, *law), *fields)
        )

        def product(links: tuple[int, ...]) -> Array:
            powers = [function**n for function, n in zip(functions, links, strict=True) if n]
            if not powers:
                return plain
            return jnp.dot(transform.to_spectrum, amplitude * jnp.stack(powers).prod(axis=0))

        for pair, indices in gaussian_pairs(self.model, label, varying).items():
            weights = link_weights(*indices, variances).items()
            yield _Term(pair, jnp.stack([w * product(k) for k, w in weights]).sum(axis=0), ratio)

    def _correlated(self, values: Named) -> Iterator[_Term]:
        """Of each pair of components' amplitudes."""
        for labels in itertools.combinations(self.model.components, 2):
            power, slope, ratio = (
                jnp.stack([values[f"{label}.{key}"] for label in labels])
                for key in ("power", "slope", "ee_over_bb")
            )
            power = values[f"{'_'.join(labels)}.correlation"] * _geometric_mean(power)
            c_ell = self._amplitude(self.grid.ell, power, slope.mean())
            pair = f"{labels[0]}.amplitude", f"{labels[1]}.amplitude"
            yield _Term(pair, c_ell, _geometric_mean(ratio))


def _geometric_mean(pair: Float[Array, "2"]) -> Float[Array, ""]:
    """Zero if either is not positive, as a prior may let it be."""
    return safe_sqrt(jnp.maximum(pair, 0)).prod()


class Systematics(eqx.Module):
    """Channels of one name share them, as do `NAME_E` and `NAME_B`."""

    names: tuple[str, ...] = eqx.field(static=True)
    modes: str = eqx.field(static=True)

    def __init__(self, data: BandPowers) -> None:
        if "T" in data.modes:
            raise InputError("These band-powers hold temperature. Keep only maps of B and of E.")
        pairs = zip(data.names, data.modes, strict=True)
        self.names = tuple(name.removesuffix(f"_{mode}") for name, mode in pairs)
        self.modes = data.modes

    def parameters(self) -> Iterator[tuple[str, Parameter]]:
        for kind, nominal in _NOMINAL.items():
            for name in dict.fromkeys(self.names):
                yield f"{kind}.{name}", Parameter(nominal, is_free=False)

    def sees_e_modes(self, values: Named) -> bool:
        return "E" in self.modes or self._has("angle", values)

    def shifted(self, channels: Channels, values: Named) -> Channels:
        if not self._has("shift", values):
            return channels
        field = "_shifts" if channels._shapes else "frequencies"
        return replaced(channels, **{field: getattr(channels, field) + self._of("shift", values)})

    def responses(self, values: Named) -> Float[Array, "2 channel channel"]:
        """What multiplies the sky's EE and its BB, where `E + iB` is turned by `exp(2i angle)`."""
        turn = 2 * jnp.radians(self._of("angle", values))
        is_b, cos, sin = (
            np.array([mode == "B" for mode in self.modes]),
            jnp.cos(turn),
            jnp.sin(turn),
        )
        rows = jnp.stack([jnp.where(is_b, sin, cos), jnp.where(is_b, cos, -sin)])
        rows = rows * self._of("gain", values)[None]
        return rows[:, :, None] * rows[:, None]

    def _has(self, kind: str, values: Named) -> bool:
        return any(f"{kind}.{name}" in values for name in self.names)

    def _of(self, kind: str, values: Named) -> Float[Array, " channel"]:
        return jnp.stack([values.get(f"{kind}.{name}", _NOMINAL[kind]) for name in self.names])
