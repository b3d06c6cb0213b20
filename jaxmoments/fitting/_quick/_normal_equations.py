"""Variable projection for plain SEDs, from the products of their spectra.

A spectral parameter's column is an amplitude times one slope, so Q and U share all products but
those with the data. That is a third of the work of QR, and squares the condition number.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmoments.fitting._columns import Signal, Spectra
from jaxmoments.fitting._compiler._barrier import stored, sums_together, together
from jaxmoments.fitting._forms import Named
from jaxmoments.fitting._linearise import normal_prior
from jaxmoments.fitting._problem import Inputs, Problem
from jaxmoments.fitting._quick._cholesky import Cholesky, Entries, Entry, dot


class Projection(NamedTuple):
    """The best amplitudes at a point, and Gauss-Newton's step from there."""

    amplitudes: Entries
    linear: Cholesky  # the curvature along the amplitudes
    shifts: list[Entries]  # how the amplitudes fall as each spectral parameter rises
    searched: Cholesky  # the curvature along the spectral parameters, as the amplitudes follow
    norms: Entries  # the curvature along each amplitude and spectral parameter alone
    step: Float[Array, "searched pixel"]
    squares: Float[Array, " pixel"]  # the objective
    gain: Float[Array, " pixel"]  # by which that is less than at the guess
    fall: Float[Array, " pixel"]  # in the objective, as the step promises


def project(
    problem: Problem,
    inputs: Inputs,
    data: Signal,
    weight: Signal,
    searched: Float[Array, "searched #pixel"],
    guess: Entries | None,
) -> Projection:
    """`data` are already times `weight`, which is one over the noise.

    Solving for the residuals of a good `guess` at the amplitudes keeps the digits that squaring
    would lose.
    """
    values = problem.split(searched)
    terms, slopes = _weighted_spectra(problem, inputs, weight, values)
    residuals = data if guess is None else stored(data - dot(terms, [a[None] for a in guess]))
    guess = guess or [jnp.zeros((1, 1))] * len(terms)
    couplings = [_overlaps(terms, slope) for slope in slopes]
    overlaps = [_overlaps(columns, residuals) for columns in (terms, slopes, [residuals])]
    products, slope_products, couplings, (pulls, slope_pulls, (squares,)) = sums_together(
        (_products(terms), _products(slopes), couplings, overlaps)
    )

    for place, unknown in enumerate(problem.linear):
        mean, strength = normal_prior(problem, unknown, inputs)
        products[place][place] += strength**2
        pulls[place] += (mean - guess[place]) * strength**2
        squares += ((mean - guess[place]) * strength) ** 2
    linear = Cholesky.of(products)
    corrections = linear.solve(pulls)
    gain = dot(corrections, pulls)
    amplitudes = [a + correction for a, correction in zip(guess, corrections, strict=True)]
    slope_pulls = [p - dot(c, corrections) for p, c in zip(slope_pulls, couplings, strict=True)]
    amplitudes, slope_pulls, gain = together((amplitudes, slope_pulls, gain))

    owned = {u.label: amplitude for u, amplitude in zip(problem.linear, amplitudes, strict=True)}
    scales = [owned[unknown.label] for unknown in problem.spectral]
    inside = [linear.forward(coupling) for coupling in couplings]
    norms, curvature, pull = [row[-1] for row in products], [], []
    squares = over_stokes(squares) - over_stokes(gain)
    for k, (unknown, row) in enumerate(zip(problem.spectral, slope_products, strict=True)):
        mean, strength = normal_prior(problem, unknown, inputs)
        outside = [whole - linear.between(inside[k], inside[j]) for j, whole in enumerate(row)]
        entries = [over_stokes(scales[k], scales[j], part) for j, part in enumerate(outside)]
        curvature.append([*entries[:k], entries[k] + strength**2])
        norms.append(over_stokes(scales[k], scales[k], row[k]) + strength**2)
        offset = (mean - values[unknown.name]) * strength
        pull.append(over_stokes(scales[k], slope_pulls[k]) + offset * strength)
        squares += offset**2
    curvature, pull = together((curvature, pull))
    factors = Cholesky.of(curvature)
    step = factors.solve(pull)
    step, fall = together((step, dot(step, pull)))

    shifts = [
        [scale * entry for entry in shift]
        for scale, shift in zip(scales, together(list(map(linear.solve, couplings))), strict=True)
    ]
    ends = jnp.concatenate(step), squares[0], over_stokes(gain)[0], fall[0]
    return Projection(amplitudes, linear, shifts, factors, norms, *ends)


def _weighted_spectra(
    problem: Problem, inputs: Inputs, weight: Signal, values: Named
) -> list[list[Signal]]:
    """Each amplitude's spectrum, and its slope along each spectral parameter."""
    is_uniform = weight.size == len(weight)
    if is_uniform:  # then it can join the gains, at no cost for each pixel
        by_node = jnp.tile(weight.ravel(), problem.channels._depth)
        gains = {label: gain * by_node for label, gain in problem.gains.items()}
        problem = dataclasses.replace(problem, gains=gains)
    spectra = Spectra(problem, inputs, values)
    ones = {unknown.name: jnp.ones((1, 1)) for unknown in problem.linear}
    both = [[spectra.column(u, ones) for u in part] for part in (problem.linear, problem.spectral)]
    return both if is_uniform else jax.tree.map(lambda column: stored(weight * column), both)


def _products(columns: list[Signal]) -> list[Entries]:
    return [_overlaps(columns[: place + 1], column) for place, column in enumerate(columns)]


def _overlaps(columns: list[Signal], other: Signal) -> Entries:
    return [column * other for column in columns]


def over_stokes(*factors: Entry) -> Entry:
    """The sum of the rows of their product. XLA vectorises it only if rows are taken first."""
    rows = ([row_of(factor, row) for factor in factors] for row in range(max(map(len, factors))))
    return functools.reduce(jnp.add, (functools.reduce(jnp.multiply, row) for row in rows))


def row_of(entry: Entry, stokes: int) -> Entry:
    return entry if len(entry) == 1 else entry[stokes : stokes + 1]
