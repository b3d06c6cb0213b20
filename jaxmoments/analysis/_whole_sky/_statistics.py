"""The sums over each class of rows that the likelihood needs, and the covariances that it varies.

The rows of class c, with the amplitudes projected out, are `d = Sum_b V_b x_b X_b + e`. Each block
b has directions `V_b` in the channels, and columns `X_b`, which are the rows of an amplitude times
one mode. Its unknowns `x_b` are Gaussian. The rest `e` has the covariance `C_c`.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import AnyArray, array_module, is_traced
from jaxmoments.analysis._whole_sky._fields import Field
from jaxmoments.analysis._whole_sky._plan import Plan, Sky

_BLINDING = 1e6  # the CMB's variance over the noise's, in rows that hold E
_CONSTANT = 0.1  # the prior rms of a constant error in an SED, relative to its length
_STRAY = 0.003  # the natural size of an error in one channel that varies over the sky, likewise


class Block(NamedTuple):
    """Unknowns that share their directions. Columns in one cell share a covariance too.

    `places` point into the variances, at whose end a 0 and a 1 stand for those that are fixed.
    """

    directions: Float[AnyArray, "rest direction"]
    cells: Float[np.ndarray, "cell column"]
    places: Int[np.ndarray, "cell direction direction"]


class Sums(NamedTuple):
    """`d d^T`, `d X_b^T` and `X_a X_b^T` for `b <= a`, summed over each class."""

    scatter: Float[AnyArray, "class rest rest"]
    crosses: list[Float[AnyArray, "class rest column"]]
    grams: list[list[Float[AnyArray, "class column column"]]]


class Covariances(NamedTuple):
    """`C_c` is `base` plus the variances times `terms`, for each of `modes` modes.

    Each term is first multiplied by `exp(t slopes)`, where `t` is the variance that `tilts` picks.
    """

    modes: Float[np.ndarray, " class"]
    base: Float[AnyArray, "class rest rest"]
    terms: Float[AnyArray, "variance class rest rest"]
    tilts: Float[np.ndarray, "variance variance"]
    slopes: Float[np.ndarray, "variance class"]
    blocks: list[Block]


def constant_sizes(plan: Plan) -> Float[np.ndarray, " foreground"]:
    """The whitened spectrum that one unit of a constant's unknown adds to each amplitude."""
    return _CONSTANT * np.linalg.norm(plan.mixing.T[plan.terms.foregrounds] / plan.sigma, axis=1)


def stray_sizes(plan: Plan) -> Float[np.ndarray, " foreground"]:
    """The whitened signal in its channel that a stray field of 1 adds to each amplitude."""
    return constant_sizes(plan) * _STRAY / _CONSTANT


def covariances_of(plan: Plan, sky: Sky) -> Covariances:
    """The blocks are each foreground's fitted modes, the constants, and the tensors' modes."""
    classes, places, xp = plan.classes, plan.places, array_module(sky)
    projection = plan.projection(sky.mixing)
    spectra, observation = projection @ sky.mixing, sky.observation
    noise = xp.tensordot(classes.footprints, observation.variances, ((1, 2), (1, 2)))
    noise *= xp.tensordot(classes.noise_profiles, observation.colours, ((1, 2), (1, 2)))
    base = (projection * noise[:, None]) @ projection.T * (not plan.allows_misfit)
    cmb = spectra[:, plan.terms.cmb, None]
    blinding = _BLINDING * classes.is_blind / (sky.mixing[:, plan.terms.cmb] ** 2 / noise).sum(1)
    fixed, responses = _cmb_responses(plan)
    base += (fixed + blinding)[:, None, None] * (cmb @ cmb.T)
    terms = {place: response[:, None, None] * (cmb @ cmb.T) for place, response in responses}
    terms |= _misfit_terms(plan, projection, noise)
    blocks, parts = [], plan.survey.components
    for index, field in enumerate(plan.fields):
        strong = spectra @ field.strong
        terms |= _terms(places.strong[index], classes.tails[:, index], strong[:, :, None])
        for where, loadings in zip(places.weak[index], field.weak, strict=True):
            terms |= _terms(where, classes.whole[:, index], (spectra @ loadings)[:, None])
        if field.size:
            blocks.append(_field_block(field, strong, places.strong[index], places.size))
    identity = np.eye(len(projection), dtype=int)
    constants = np.ones((1, parts * len(plan.fields)))
    blocks.append(Block(1.0 * identity, constants, places.size + identity[None]))
    if count := len(plan.frame.low.tensors):
        blocks.append(Block(cmb, np.ones((1, count)), np.full((1, 1, 1), places.scalars["r"])))
    stacked = xp.stack([terms.get(place, 0 * base) for place in range(places.size)])
    return Covariances(classes.modes, base, stacked, *_tilts(plan), blocks)


def _tilts(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """The tilt that each variance of a foreground's moments has, and its slope in each class."""
    places, by_class = plan.places, plan.classes.tilt(plan.classes.brightness)
    tilts, slopes = np.zeros((places.size, places.size)), np.zeros((places.size, len(by_class)))
    for index, place in enumerate(places.tilts):
        for own in places.fields_of(index):
            tilts[own.ravel(), place], slopes[own.ravel()] = 1, by_class[:, index]
    return tilts, slopes


def _misfit_terms(
    plan: Plan, projection: Float[AnyArray, "rest channel"], noise: Float[AnyArray, "class channel"]
) -> dict[int, AnyArray]:
    """What each channel's noise and stray fields add to each class, if they are fitted."""
    places, classes, terms = plan.places, plan.classes, {}
    shapes = projection.T[:, :, None] * projection.T[:, None]
    for (channel, scale, *_), place in np.ndenumerate(places.noise):
        response = noise[:, channel] * (classes.scales == scale)
        terms[place] = response[:, None, None] * shapes[channel]
    responses = classes.whole.mean(axis=2) * stray_sizes(plan)[:, None] ** 2
    for (index, channel, octave, *_), place in np.ndenumerate(np.array(places.strays)):
        response = responses[:, index, octave] * plan.sigma[channel] ** 2
        terms[place] = response[:, None, None] * shapes[channel]
    return terms


def _field_block(field: Field, directions: AnyArray, places: np.ndarray, size: int) -> Block:
    """The modes of each part and octave make a cell. The tracers' weights have a unit prior."""
    parts, octaves, count, _ = places.shape
    fixed = np.broadcast_to(size + np.eye(count, dtype=int), (parts, 1, count, count))
    labels = np.append(field.octaves, np.full(len(field.tracers), octaves))
    cells = np.kron(np.eye(parts), np.eye(octaves + 1)[labels].T)
    return Block(directions, cells, np.hstack([places, fixed]).reshape(-1, count, count))


def _terms(
    places: Int[np.ndarray, "part octave size size"],
    responses: Float[np.ndarray, "class part octave"],
    directions: Float[AnyArray, "rest size alike"],
) -> dict[int, AnyArray]:
    """What each variance of a field adds to each class. Directions that are alike share one."""
    terms: dict[int, AnyArray] = {}
    for part, octave, row, column in np.ndindex(places.shape):
        shape = directions[:, row] @ directions[:, column].T
        place = int(places[part, octave, row, column])
        terms[place] = terms.get(place, 0) + responses[:, part, octave, None, None] * shape
    return terms


def _cmb_responses(plan: Plan) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
    """The CMB's fixed variance in each class, and what each fitted variance adds to it."""
    classes, places, levels, low = plan.classes, plan.places, plan.levels, plan.frame.low

    def response(spectra: np.ndarray) -> np.ndarray:
        return np.tensordot(classes.profiles, spectra) * ~classes.is_blind

    fixed, fitted = response(levels.cmb), []
    if places.cmb.size:
        fitted = [(k, fixed * (classes.scales == s)) for s, k in enumerate(places.cmb.flat)]
        fixed = 0 * fixed
    if "a_lens" in places.scalars:
        fitted.append((places.scalars["a_lens"], response(levels.lensing)))
        fixed = response(levels.cmb - levels.lensing)
    if levels.tensor is not None:
        rest = np.bincount(classes.labels[: len(low.rest)], low.rest, len(fixed)) / classes.modes
        tensor = np.where(classes.scales == 0, rest * ~classes.is_blind, response(levels.tensor))
        fitted.append((places.scalars["r"], tensor))
    return fixed, fitted


def sums_of(plan: Plan, sky: Sky, advance: Callable[[float], object] = lambda _: None) -> Sums:
    """The costly part of a fit. `advance` is called with each share of it that is done."""
    frame, labels, xp = plan.frame, plan.classes.labels, array_module(sky)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum([0, *np.bincount(labels)])
    rows = plan.projection(sky.mixing) @ frame.rows(sky.observation.maps)[0][:, order]
    blocks = _columns(plan, sky, order, advance)
    edges = np.cumsum([len(rows), *(sum(map(len, block)) for block in blocks)])
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]
    data, batches = slice(len(rows)), [rows, *(batch for block in blocks for batch in block)]
    wanted = [(data, span) for span in (data, *spans)]
    wanted += [(first, second) for k, first in enumerate(spans) for second in spans[: k + 1]]
    pieces: list[list[AnyArray]] = [[] for _ in wanted]
    for start, end in itertools.pairwise(ends):
        values = xp.concatenate([batch[:, start:end] for batch in batches], dtype=float)
        products = values @ values.T
        for piece, index in zip(pieces, wanted, strict=True):
            piece.append(products[index].copy())
        advance(0.4 * (end - start) / len(labels))
    del blocks, batches
    stacks = (xp.stack(pieces.pop(0)) for _ in wanted)
    scatter, crosses = next(stacks), [next(stacks) for _ in spans]
    return Sums(scatter, crosses, [[next(stacks) for _ in range(k + 1)] for k in range(len(spans))])


def _columns(
    plan: Plan, sky: Sky, order: Int[np.ndarray, " row"], advance: Callable[[float], object]
) -> list[list[Float[AnyArray, "column row"]]]:
    """Each block's columns in batches, with the real parts of the fields before the imaginary."""
    frame, survey, blocks = plan.frame, plan.survey, []
    is_polarised, total = bool(survey.spin), sum(field.size for field in plan.fields)
    # Single precision halves the memory of the columns, and changes the model by only 1e-7.
    batch, kind = (128, "f8") if is_traced(sky) else (max(2**20 // survey.grid.size, 1), "f4")
    for template, field in zip(sky.templates, plan.fields, strict=True):
        found, identity = [], np.eye(field.size)
        for start in range(0, len(identity), batch):
            modes = field.maps(survey, identity[start : start + batch])
            found.append(
                frame.rows(template * modes[:, None], is_polarised).astype(kind)[..., order]
            )
            advance(0.6 * len(modes) / total)
        if found:
            blocks.append([turns[part] for part in range(survey.components) for turns in found])
    constants = sky.templates * constant_sizes(plan)[:, None, None]
    blocks.append(list(frame.rows(constants, is_polarised)[..., order]))
    if len(tensors := frame.low.tensors):
        padding = [(0, 0), (0, len(order) - tensors.shape[1])]
        blocks.append([np.pad(tensors.astype(kind), padding)[:, order]])
    return blocks
