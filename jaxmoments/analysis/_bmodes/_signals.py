"""What the CMB, the foregrounds and the instruments' systematics add to each pair of channels."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmoments._core import InputError, Numbers, Values, is_traced, replaced, warn
from jaxmoments._likelihood import check_model
from jaxmoments.analysis._band_powers import BandPowers, pairs_of
from jaxmoments.analysis._spectra import (
    Pair,
    mixing_matrix,
    terms_of,
)
from jaxmoments.instrument import Channels, as_signal
from jaxmoments.model import CMB, Component, Model, Params

CMB_DEFAULTS = {"r": 0.0, "a_lens": 1.0}

_LEVELS = {"lensing": 2e-6, "tensor": 1e-4}  # roughly their C_l of BB, from l = 20 to 80

Named = Mapping[str, Float[Array, ""]]

_NOMINAL = {"gain": 1.0, "shift": 0.0, "angle": 0.0}


def foregrounds_of(model: Model) -> dict[str, Component]:
    return {label: own for label, own in model.components.items() if not isinstance(own, CMB)}


def check_arguments(model: Model, data: BandPowers) -> None:
    check_model(model)
    if not isinstance(data, BandPowers):
        raise InputError(f"`data` must be BandPowers, not {type(data).__name__}.")


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{name}` must be True or False, not {value!r}.")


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
