"""Fits on 4 CPU devices, against one. Arguments, if any: the coordinator and this process of 2."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    jax.distributed.initialize(
        *(sys.argv[1], 2, int(sys.argv[2])),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[1],
    )

import jaxmoments as jm  # noqa: E402

NU, PIXELS = np.array([10.0, 20.0, 40.0, 80.0]), 40
rng = np.random.default_rng(0)
DATA = rng.normal(100 * (NU[:, None] / 30) ** rng.normal(-3, 0.1, PIXELS), 0.1)
DATA[:, 3] = np.nan


def fit(data, **options):
    result = jm.fit(jm.Model(sync=jm.Synchrotron()), jm.Channels(NU, "uK_RJ"), data, 0.1, **options)
    return result.params, result.errors, result.chi2, result.status


def compare(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert len(ours.sharding.device_set) == 4
        whole = multihost_utils.process_allgather(ours, tiled=True)
        np.testing.assert_allclose(whole, theirs, rtol=1e-7, atol=1e-9)


sharding = NamedSharding(jax.make_mesh((4,), ("sky",)), PartitionSpec(None, "sky"))
sharded = jax.make_array_from_callback(DATA.shape, sharding, DATA.__getitem__)
found = fit(sharded)
compare(found, fit(DATA))
assert found[2].addressable_shards[0].data.shape == (PIXELS // 4,)
compare(fit(DATA[:, :37], devices=jax.devices()), fit(DATA[:, :37]))

if not sys.argv[1:]:
    shared = {"sync.beta": np.arange(PIXELS) % 3}
    compare(fit(sharded, shared=shared), fit(DATA, shared=shared))

    def loss(data, **options):
        return jax.numpy.nansum(fit(data, **options)[0]["sync.beta"])

    compare(jax.grad(loss)(DATA, devices=jax.devices()), jax.grad(loss)(DATA))
