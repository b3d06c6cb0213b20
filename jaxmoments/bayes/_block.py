"""The draws of one block of pixels, by each method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import as_float64
from jaxmoments._kernels import map_pixels
from jaxmoments._likelihood import (
    Inputs,
    Named,
    Problem,
    as_unknowns,
    linearise_at,
    solve_upper,
    whiten,
)
from jaxmoments.bayes import _approximate, _transport
from jaxmoments.bayes._chains import DEEPEST, SEGMENT, Controls, Record, run_segment, start_chains
from jaxmoments.bayes._cloud import cloud
from jaxmoments.bayes._coordinates import as_coordinates, coordinates_of
from jaxmoments.bayes._starts import Starts, repeated
from jaxmoments.bayes._transport import Transport
from jaxmoments.fitting._settings import Settings as FitSettings
from jaxmoments.fitting._solver import fit_pixels

_CLOUD = 1024
_DRAWS_TO_LEARN_FROM = 1200


class Effort(NamedTuple):
    """How hard the chains try."""

    rounds: int  # of learning the transport anew from the chains' own draws
    acceptance: float
    depth: int
    thinning: int


# A pixel that fails its diagnostics starts again with the next.
EFFORTS = (Effort(0, 0.97, 3, 1), Effort(2, 0.98, 5, 1), Effort(4, 0.99, DEEPEST, 4))


class Settings(NamedTuple):
    """What all blocks share."""

    problem: Problem
    starts: Starts
    seed: np.ndarray
    draws: int
    chains: int
    realisable: bool
    first_pixel: int  # the number in the whole map of the inputs' first


class Block:
    """Some pixels, to be used in float64. Their randomness depends only on their own numbers."""

    def __init__(self, settings: Settings, inputs: Inputs, pixels: np.ndarray) -> None:
        self.settings, self._problem = settings, settings.problem
        self._pixels = pixels + settings.first_pixel
        self.inputs: Inputs = jax.tree.map(
            lambda a: np.array(
                as_float64(a[..., pixels] if a is inputs.data or a.shape[-1] > 1 else a)
            ),
            inputs,
        )
        lanes = repeated(self.inputs, settings.chains)
        self._lanes = jax.device_put((self._problem, lanes))

    def compile_chains(self) -> None:
        """Have the chains' program ready. Another thread can do so during the first survey."""
        size, keys = len(self._problem.rows), self._keys(0)
        blank = self._stacked([_transport.identity(size)] * len(self._pixels))
        chains = start_chains(self._problem, np.zeros((size, len(keys))))
        controls = Controls(0, True, 1.0, np.zeros(len(keys), int))
        run_segment(*self._lanes, blank, chains, keys, controls, self.settings.realisable)

    def look_around(self) -> None:
        """Find the minima, and the pixels that can be sampled. This comes before any draw."""
        self.survey = self.settings.starts.survey(self.inputs)
        self.is_improper = np.any(
            [np.zeros(len(self._pixels), bool), *self.survey.unbounded.values()], axis=0
        )
        self.is_usable: Bool[np.ndarray, " pixel"] = self.survey.has_fit & ~self.is_improper

    def by_chains(self, attempt: int, progress: Callable[[float], object]) -> Record:
        """Markov chains. The record's axes are (chain, draw, ..., pixel)."""
        effort, keys = EFFORTS[attempt], self._keys(attempt)
        depth = self._in_lanes(effort.depth * self.is_usable.astype(int))
        transport, z = self._from_cloud(attempt)
        lengths = [-(-_DRAWS_TO_LEARN_FROM // self.settings.chains)] * effort.rounds
        lengths.append(self.settings.draws * effort.thinning)
        iteration, total = 0, sum(2 + -(-length // SEGMENT) for length in lengths)
        for stage, length in enumerate(lengths):
            chains, records = start_chains(self._problem, z), []
            for segment in range(2 + -(-length // SEGMENT)):
                controls = Controls(iteration, segment < 2, effort.acceptance, depth)
                chains, record = run_segment(
                    *self._lanes, transport, chains, keys, controls, self.settings.realisable
                )
                records.append(jax.tree.map(np.asarray, record))
                iteration += SEGMENT
                progress(1 / total)
            record = self._by_chain(records[2:], length)
            if stage < effort.rounds:
                x = record.x.swapaxes(0, 1).reshape(-1, *record.x.shape[2:])
                transport, z = self._learnt(x, np.ones((len(x), len(self._pixels)), bool))
        diverged = record.diverged.reshape(
            self.settings.chains, -1, effort.thinning, len(self._pixels)
        )
        thinned = jax.tree.map(lambda array: array[:, :: effort.thinning], record)
        return thinned._replace(diverged=diverged.mean(axis=2), log_weight=record.log_weight)

    def by_approximation(self, method: str) -> Record:
        """Independent draws from Laplace's Gaussian, or from the variational one."""
        keys, size = self._keys(0), len(self._problem.rows)
        gaussian = _approximate.standard_normal(size, len(keys))
        if method == "svi" and size:
            transport, _ = self._from_cloud(0)
            gaussian = _approximate.optimise(*self._lanes, transport, keys)
        else:
            transport = self._laplace()
        draw = functools.partial(_approximate.draw_segment, *self._lanes, transport, gaussian)
        records = [draw(keys, first) for first in range(0, self.settings.draws, SEGMENT)]
        return self._by_chain(records, self.settings.draws)

    def _from_cloud(self, attempt: int) -> tuple[Transport, np.ndarray]:
        if not self._problem.rows:
            return self._laplace(), np.zeros((0, len(self._pixels) * self.settings.chains))
        rngs = [
            np.random.default_rng([*self.settings.seed, pixel, attempt]) for pixel in self._pixels
        ]
        values, holds = cloud(
            self.settings.starts, self.inputs, self.survey, rngs, _CLOUD, attempt > 0
        )
        x = coordinates_of(self._problem, repeated(self.inputs, _CLOUD), values)
        return self._learnt(np.moveaxis(x.reshape(len(x), -1, _CLOUD), -1, 0), holds)

    def _laplace(self) -> Transport:
        """The fit and its curvature, carried over to the unbounded coordinates."""
        problem, size = self._problem, len(self._problem.rows)
        transports = [_transport.identity(size)] * len(self._pixels)
        if not size:
            return self._stacked(transports)
        best = jax.tree.map(np.atleast_2d, self.survey.minima[0].params)
        if problem.densities:  # for which that fit had stand-ins
            starts = self.inputs.with_values({str(u.name): best[u.name] for u in problem.spectral})
            best = fit_pixels(problem, starts, FitSettings(with_covariance=False)).values
        means, roots = map_pixels(_at_the_fit, problem, (self.inputs, best))
        for pixel, (mean, root) in enumerate(zip(means.T, np.moveaxis(roots, -1, 0), strict=True)):
            if self.is_usable[pixel] and np.isfinite(root).all() and np.isfinite(mean).all():
                lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
                transports[pixel] = _transport.gaussian(mean, lower * np.sign(np.diag(lower)))
        return self._stacked(transports)

    def _learnt(
        self, x: Float[np.ndarray, "draw row pixel"], holds: Bool[np.ndarray, "draw pixel"]
    ) -> tuple[Transport, Float[np.ndarray, "row lane"]]:
        """Each pixel's transport, and its last draws, from which the chains start."""
        size, chains = x.shape[1], self.settings.chains
        transports, starts = [], []
        for pixel, is_usable in enumerate(self.is_usable):
            own = x[holds[:, pixel] & np.isfinite(x[..., pixel]).all(axis=1), :, pixel].T
            transport, z = _transport.identity(size), np.zeros((size, 1))
            if is_usable and size and own.shape[1] > 2 * size:
                transport, z = _transport.learn(own)
            transports.append(transport)
            starts.append(z[:, np.arange(-chains, 0) % z.shape[1]])
        return self._stacked(transports), np.concatenate(starts, axis=1)

    def _stacked(self, transports: list[Transport]) -> Transport:
        return jax.tree.map(
            lambda *parts: jnp.asarray(self._in_lanes(np.stack(parts, -1))), *transports
        )

    def _in_lanes(self, array: np.ndarray) -> np.ndarray:
        return np.repeat(array, self.settings.chains, axis=-1)

    def _keys(self, attempt: int) -> jax.Array:
        seeds = [
            np.random.SeedSequence([*self.settings.seed, pixel, attempt, 1])
            for pixel in self._pixels
        ]
        words = [seed.generate_state(2 * self.settings.chains) for seed in seeds]
        return jax.random.wrap_key_data(
            jnp.asarray(np.reshape(words, (-1, 2))), impl="threefry2x32"
        )

    def _by_chain(self, records: list[Record], length: int) -> Record:
        def joined(*parts: np.ndarray) -> np.ndarray:
            whole = np.concatenate(parts)[:length]
            shape = (*whole.shape[:-1], len(self._pixels), self.settings.chains)
            return np.moveaxis(whole.reshape(shape), -1, 0)

        return jax.tree.map(joined, *records)


def _at_the_fit(problem: Problem, pixel: tuple[Inputs, Named]) -> tuple[jax.Array, jax.Array]:
    """The coordinates of the fit, and a root of their covariance."""
    inputs, reported = pixel
    point = linearise_at(
        problem, inputs, whiten(problem, inputs), as_unknowns(problem, inputs, reported)
    )
    mean, push = jax.linearize(lambda x: as_coordinates(problem, inputs, problem.split(x)), point.x)
    return mean, jax.vmap(push, 1, 1)(solve_upper(point.triangle, jnp.eye(len(mean))))
