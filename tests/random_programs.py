"""Random functions of one pixel, which reach every kind of operation that a kernel may hold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Each kind of axis: one that is spelt out, one that is looped over, and one too long to unroll.
LENGTHS = (3, 7, 35)


def whole(x, count):
    return jnp.clip(jnp.nan_to_num(x), -1, count).astype(int)


def iterated(x, y):
    """Each pixel takes its own number of steps."""

    def step(state):
        return state[0] + 1, jnp.cos(state[1]) + 0.1 * y

    return lax.while_loop(lambda state: state[0] < whole(3 * x[0], 9), step, (0, x))[1]


def scanned(x, y):
    total, rows = lax.scan(lambda c, r: (0.5 * c + r[0], c * r[1]), y[0], (x, y), reverse=True)
    return rows + total


UNARY = [
    *(jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.abs, jnp.sign, jnp.cbrt),
    *(jnp.floor, jnp.ceil, jnp.round, jnp.tanh, jnp.arctan, jnp.square, jnp.negative),
    *(jax.nn.sigmoid, jax.nn.softplus, jax.scipy.special.erf, jnp.cumsum, lax.cummax),
    lambda x: x**3,
    lambda x: x**-2,
    lambda x: jnp.abs(x) ** 1.7,
    lambda x: x[::-1],
    lambda x: jnp.roll(x, 2),
    lambda x: jnp.pad(x[1::2], (1, len(x) - 1 - len(x) // 2), constant_values=0.5),
    lambda x: lax.pad(x[:2], 1.5, [(0, len(x) - 3, 1)]),
    lambda x: x + x.max() - x.min() + x[:3].prod(),
    lambda x: x + jnp.argmax(x) - jnp.argmin(x),
    lambda x: jnp.where(jnp.isnan(x).any() | (x > 0).all(), x, -x),
    lambda x: jnp.where(jnp.isfinite(x), x, 2.0),
    lambda x: x.astype(jnp.float32).astype(float),
    lambda x: (whole(4 * x, 50) // 3 + whole(4 * x, 50) % 3).astype(float),
    lambda x: (whole(40 * x, 200).astype(jnp.int8) * 7 - 100).astype(float),
    lambda x: x + jnp.sum(x > 1, dtype=bool) + jnp.cumsum(x > 0),
    lambda x: jnp.interp(jnp.nan_to_num(x), np.linspace(-2, 2, 40), np.arange(40.0) ** 2 + 1),
    lambda x: x.at[1].add(x[0]).at[np.array([0, 2])].set(x[1]),
    lambda x: x[np.arange(len(x)) * 2 % len(x)],
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum, jnp.arctan2),
    iterated,
    scanned,
    lambda x, y: jax.vmap(lambda a, b: iterated(a[None], b)[0])(x, y),
    lambda x, y: jnp.clip(jnp.nan_to_num(x), -9, 9) ** jnp.round(jnp.nan_to_num(y).clip(-4, 4)),
    lambda x, y: jnp.where((x < y) ^ (x == 1), x, y),
    lambda x, y: jnp.outer(x, y).sum(axis=0) + jnp.outer(y, x).T[1],
    lambda x, y: jnp.stack([x, y], axis=1).reshape(-1)[1 : len(x) + 1],
    lambda x, y: jnp.concatenate([x, y]).reshape(2, -1).sum(axis=0),
    lambda x, y: (jnp.outer(x, y) + 1) @ y,
    lambda x, y: x * y[whole(x[0], len(y))],
    lambda x, y: jnp.take(y, whole(2 * x, len(y)), mode="fill", fill_value=3.0),
    lambda x, y: lax.dynamic_update_slice(x, y[:2], [whole(y[2], len(x))]),
    lambda x, y: lax.cond(x[0] > y[0], lambda: x * y, lambda: jnp.tanh(x)),
    lambda x, y: lax.switch(whole(x[1], 2), [jnp.add, jnp.subtract, iterated], x, y),
]


def random_program(rng, operations=8):
    """A function of shared values and of a pixel's, which gives every step's result."""
    chosen = [
        (rng.choice(kinds), rng.integers(3 + step, size=1 + (kinds is BINARY)))
        for step in range(operations)
        for kinds in [BINARY if rng.random() < 0.45 else UNARY]
    ]

    def function(shared, pixel):
        values = [shared, *pixel]
        for operation, places in chosen:
            # XLA would simplify across steps, and find a logarithm of a negative power.
            values.append(lax.optimization_barrier(operation(*(values[k] for k in places))))
        return values[3:]

    return function


def random_values(rng, shape):
    """Of order one, with some of everything that is unusual."""
    unusual = rng.choice([np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0], shape)
    return np.where(rng.random(shape) < 0.3 / shape[0], unusual, rng.normal(0, 1.5, shape))
