"""Single numbers that sum up a mixture or a fit."""

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmoments._core import InputError, as_values, common_shape, is_quantity


def convergence(
    prediction: Float[ArrayLike, "channel *pixels"], truth: Float[ArrayLike, "channel *pixels"]
) -> Float[ArrayLike, "*pixels"]:
    """The paper's D: the rms of `prediction / truth - 1` over the channels."""
    unit = str(getattr(prediction, "unit", None) or "") if is_quantity(truth) else ""
    ours, theirs = as_values(prediction, "`prediction`", unit), as_values(truth, "`truth`", unit)
    if ours.shape != theirs.shape or not ours.ndim:
        raise InputError(
            f"`prediction` is {ours.shape} and `truth` is {theirs.shape}. Both must be the same "
            "(channel, *pixels)."
        )
    return ((ours / theirs - 1) ** 2).mean(axis=0) ** 0.5


def single_gray_body(
    emissivity: Float[ArrayLike, "emitter *pixels"],
    temperature: Float[ArrayLike, "emitter *pixels"],
) -> tuple[Float[ArrayLike, "*pixels"], Float[ArrayLike, "*pixels"]]:
    """The emissivity and temperature with the number and energy of photons of all together."""
    weight = as_values(emissivity, "`emissivity`")
    kelvin = as_values(temperature, "`temperature`", "K", absolute=True)
    if weight.ndim not in (0, kelvin.ndim) or not np.ndim(kelvin):
        raise InputError("Give `emissivity` and `temperature` the same axes, with emitters first.")
    common_shape({"emissivity": weight, "temperature": kelvin})
    number, energy = ((weight * kelvin**power).sum(axis=0) for power in (3, 4))
    return number / (energy / number) ** 3, energy / number
