"""What the maps of intensity say of the moments, for use in polarisation.

Intensity is about ten times brighter, so it measures the leading moment of each foreground far
better. Its map enters the fit of Q and U as a regressor with a free weight in each of a few scales.
It so helps as far as polarisation is found to follow it, and otherwise costs a few modes.
"""

import numpy as np
from jaxtyping import Float

from jaxmoments._sphere import multipoles
from jaxmoments.analysis._whole_sky._fields import Field
from jaxmoments.analysis._whole_sky._seds import unit_response
from jaxmoments.analysis._whole_sky._separation import windows_between
from jaxmoments.analysis._whole_sky._survey import Observation, Survey

_PEAKS = 6, 24, 60, 150  # between which a tracer's weight may change
_FAINT = 0.2  # of the median amplitude, below which a tracer fades


def with_tracers(
    fields: list[Field],
    survey: Survey,
    intensity: Observation,
    mixing: Float[np.ndarray, "channel term"],
    amplitudes: list[int],
) -> list[Field]:
    """The fields, with tracers for those that have fitted modes.

    Each gets its leading moment as fitted alone, and as fitted beside the others', if the channels
    allow. The first has less noise, and the second holds less of the other foregrounds.
    """
    inverse = np.diag(1 / np.median(intensity.variances[:, 0, survey.is_used], axis=1))
    traced = [index for index, field in enumerate(fields) if len(field.basis)]

    def fitted(indices: list[int]) -> Float[np.ndarray, "term pixel"]:
        leading = (mixing @ fields[index].strong[:, 0] for index in indices)
        seds = np.column_stack([mixing[:, amplitudes], *leading])
        return unit_response(seds, inverse)[0] @ intensity.maps[:, 0] * survey.is_good

    changed, has_room = list(fields), 1 < len(traced) <= len(mixing) - len(amplitudes)
    windows = windows_between(_PEAKS, survey.lmax)[:-1, None, None, multipoles(survey.lmax)]
    for index in traced:
        groups = [[index], sorted(traced, key=lambda other: other == index)][: 1 + has_room]
        maps = [fitted(group) for group in groups]
        amplitude, others = maps[0][index], np.delete(maps[0][: len(fields)], index, axis=0)
        floor = _FAINT**2 * np.median(amplitude[survey.is_good] ** 2)
        over = amplitude / np.maximum(amplitude**2 + floor, 1e-300)
        whole = np.array([rows[-1] for rows in maps]) * over
        parts = survey.maps(survey.modes(whole[:, None], survey.lmax) * windows)[:, :, 0]
        # An error in another foreground's SED, or in a zero level, adds these to the tracer.
        errors = np.vstack([others, survey.is_good]) * over
        errors /= np.sqrt(errors**2 @ survey.shares)[:, None].clip(1e-300)
        changed[index] = fields[index]._replace(tracers=np.vstack([whole, *parts, errors]))
    return changed
