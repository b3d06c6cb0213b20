"""Calls inside `jax.shard_map` on two CPU devices, against the same calls outside it."""

import warnings

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxmoments as jm

jax.config.update("jax_num_cpu_devices", 2)
warnings.filterwarnings("error", "This runs on XLA")

NU, rng = np.array([10.0, 20.0, 40.0, 80.0]), np.random.default_rng(0)
DATA = rng.normal(100 * (NU[:, None] / 30) ** rng.normal(-3, 0.1, 8), 0.1).astype("f4")
MODEL, CHANNELS = jm.Model(s=jm.Synchrotron()), jm.Channels(NU, "uK_RJ")
MESH, MAPS = jax.make_mesh((2,), ("sky",)), PartitionSpec(None, "sky")
SHARDED = jax.device_put(DATA, NamedSharding(MESH, MAPS))


def on_shards(function, **options):
    specs = {"in_specs": (MAPS, PartitionSpec()), "out_specs": PartitionSpec("sky")}
    return jax.shard_map(function, mesh=MESH, **specs, **options)


def index(data, sigma, **options):
    return jm.fit(MODEL, CHANNELS, data, sigma, **options).params["s.beta"]


def others(data, sigma):
    params = {"s.amplitude": data[1]}
    return (
        jm.bayes.log_likelihood(MODEL, CHANNELS, data, sigma, {"s.beta": -3.0}),
        jm.forecast(MODEL, CHANNELS, params, sigma).errors["s.beta"],
        MODEL.predict(CHANNELS, params)[0],
    )


def gradient(function):
    def loss(data, sigma):
        return jm.fit(MODEL, CHANNELS, data, sigma).errors["s.beta"] + index(data, sigma)

    return jax.jit(jax.grad(lambda *at: function(loss)(*at).sum(), (0, 1)))


def compare(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def shared(data, sigma):
    return index(data, sigma, shared={"s.beta": "sky"})


expected = index(DATA, 0.1), others(DATA, 0.1), gradient(lambda f: f)(DATA, 0.1)
halves = np.concatenate([shared(half, 0.1) for half in np.split(DATA, 2, axis=1)])
with jax.set_mesh(MESH):
    compare(on_shards(index)(SHARDED, 0.1), expected[0])
    compare(jax.jit(on_shards(index))(SHARDED, 0.1), expected[0])
    compare(jax.jit(on_shards(others))(SHARDED, 0.1), expected[1])
    compare(gradient(on_shards)(SHARDED, 0.1), expected[2])
    with pytest.raises(jm.InputError, match="check_vma=False"):
        jax.jit(on_shards(shared))(SHARDED, 0.1)
    compare(jax.jit(on_shards(shared, check_vma=False))(SHARDED, 0.1), halves)
