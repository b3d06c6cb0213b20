"""Every public function and class has an example, which prints what its docstring shows."""

import doctest
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from surface import public_names

import jaxmoments as jm

# Those that the reference's first page lists.
IMPORTED = {"Path": Path, "jax": jax, "jnp": jnp, "np": np, "dist": dist, "jm": jm}
NAMES = {member: name for name, member in reversed([*public_names()]) if callable(member)}


def failures(text, name):
    example = doctest.DocTestParser().get_doctest(text, dict(IMPORTED), name, name, 0)
    assert example.examples, f"{name} has no example"
    with jax.numpy_rank_promotion("allow"):
        return doctest.DocTestRunner(verbose=False).run(example).failed


@pytest.mark.parametrize("member", NAMES, ids=NAMES.get)
def test_the_example(member, in_a_new_folder, request):
    text = inspect.cleandoc(member.__doc__)  # its own, and not one that it inherits
    if '"data/' in text:
        Path("data").symlink_to(request.getfixturevalue("real_data"))
    assert not failures(text, NAMES[member])


def test_a_wrong_example_fails():
    assert failures(">>> print(jm.seds.T_CMB)\n2.7", "wrong")
