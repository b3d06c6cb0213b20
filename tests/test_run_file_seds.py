"""A user's own SED, named in a run file."""

import os
import sys
from pathlib import Path

import healpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runs import COMPONENT, failure, maps_in, run, synchrotron, write_maps
from scipy import optimize

import jaxmoments as jm
from jaxmoments.cli.commands import _fit
from jaxmoments.cli.output import checkpoints
from jaxmoments.cli.run_files._run import Run

pytestmark = pytest.mark.usefixtures("in_a_new_folder", "without_figures")

NU = np.geomspace(5, 300, 9)
AGED = """import jax.numpy as jnp


def aged(nu, slope, cutoff=90.0):
    return nu**slope * jnp.exp(-nu / cutoff)
"""
DATA = '[data]\ntable = "table.txt"\nunit = "Jy/sr"\n'
SECTION = '[components.own]\nsed = "my_seds.py:aged"\n'
KEYS = "nu0 = 30\nslope = -0.5\n"


def signal(nu, amplitude, slope, cutoff):
    return amplitude * (nu / 30) ** slope * np.exp((30 - nu) / cutoff)


SIGNAL = np.random.default_rng(0).normal(signal(NU, 10.0, -0.7, 120.0), 0.01)


def written(code=AGED, keys=KEYS, folder="."):
    """The run file's text, which is written too, beside its table and its SED."""
    Path(folder).mkdir(exist_ok=True)
    np.savetxt(Path(folder, "table.txt"), np.c_[NU, SIGNAL, np.full(9, 0.01)])
    Path(folder, "my_seds.py").write_text(code)
    Path(folder, "run.toml").write_text(text := DATA + SECTION + keys)
    return text


def component(code=AGED, keys=KEYS):
    written(code, keys)
    return Run(Path("run.toml")).model.components["own"]


def predicted(own):
    return jm.Model(own=own).predict(jm.Channels(NU, "Jy/sr"), {"own.amplitude": 1.0})


@pytest.fixture(scope="module")
def by_scipy():
    best, covariance = optimize.curve_fit(signal, NU, SIGNAL, [9, -1, 90], [0.01] * 9, True)
    names = "own.amplitude", "own.slope", "own.cutoff"
    return dict(zip(names, zip(best, np.diag(covariance) ** 0.5, strict=True), strict=True))


def test_a_fit_is_scipys(by_scipy):
    found = run(written())["params"]
    for name, (value, error) in by_scipy.items():
        assert found[name]["value"] == pytest.approx(value, abs=0.01 * error)
        assert found[name]["error"] == pytest.approx(error, rel=0.01)


def test_a_forecast(by_scipy):
    keys = "".join(f"{name[4:]} = {value}\n" for name, (value, _) in by_scipy.items())
    found = run(written(keys="nu0 = 30\n" + keys), command="forecast")["params"]
    for name, (_, error) in by_scipy.items():
        assert found[name]["error"] == pytest.approx(error, rel=0.01)


@pytest.mark.slow
def test_a_posterior(by_scipy):
    priors = '[priors]\n"own.cutoff" = { uniform = [50, 200] }\n"own.slope" = { normal = [0, 9] }\n'
    found = run(written() + priors, command="sample")["params"]
    for name, (value, error) in by_scipy.items():
        assert found[name]["value"] == pytest.approx(value, abs=0.15 * error)


def test_maps_go_on_only_with_the_same_sed(monkeypatch, capsys):
    index = np.linspace(-3.2, -2.8, 768)
    healpy.write_map("start.fits", index + 2.1, dtype=float)
    section = SECTION + 'nu0 = 20\nslope = "start.fits"\n'
    text = write_maps(synchrotron(np.full((3, 768), 100.0), index)).replace(COMPONENT, section)
    Path("my_seds.py").write_text(code := "def aged(nu, slope):\n    return nu ** (slope + 0)\n")
    monkeypatch.setattr(_fit, "_VALUES_IN_A_PART", 1)
    record = checkpoints.record

    def record_and_stop(*arguments):
        record(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "record", record_and_stop)
        failure(capsys, text, code=130)
    Path("my_seds.py").write_text(code.replace("0", "1"))
    assert "unfinished run" in failure(capsys, text)
    Path("my_seds.py").write_text(code)
    run(text)
    assert "Going on from 1 of 4" in capsys.readouterr().out
    np.testing.assert_allclose(maps_in("out")["own.slope"][0][8:], index[8:] + 2, atol=1e-5)


def test_the_fingerprint_has_the_file_its_modules_and_its_tables():
    code = "import numpy\nimport helper\nSCALE = numpy.loadtxt('scale.txt')\n"
    written(code + "def aged(nu, slope):\n    return helper.power(nu + SCALE, slope)  # 1\n")
    Path("helper.py").write_text("def power(x, y):\n    return x**y  # 1\n")
    Path("scale.txt").write_text("1")
    seen = [Run(Path("run.toml")).fingerprint()]
    assert Run(Path("run.toml")).fingerprint() == seen[0]
    for path in map(Path, ("my_seds.py", "helper.py", "scale.txt")):
        state = path.stat()
        path.write_text(path.read_text().replace("1", "2"))
        os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
        seen.append(Run(Path("run.toml")).fingerprint())
        assert seen[-1] not in seen[:-1]


def test_it_is_found_beside_the_run_file_and_leaves_nothing_behind(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    code = "import sys\nsys.path.append('elsewhere')\nopen('count', 'a').write('+')\n"
    code += "from laws.power import power\ndef aged(nu, slope):\n    import late\n"
    code += "    return power(nu, slope) * late.ONE\nif __name__ == '__main__':\n    1 / 0\n"
    written(code, KEYS + SECTION.replace("own", "other") + KEYS, "there")
    Path("there/laws").mkdir()
    Path("there/laws/power.py").write_text("power = pow\n")
    Path("there/late.py").write_text("ONE = 1\n")
    path = list(sys.path)
    own = Run(Path("there/run.toml")).model.components["own"]
    np.testing.assert_allclose(predicted(own), (NU / 30) ** -0.5)
    assert Path("count").read_text() == "+"
    assert sys.path == path and not sys.dont_write_bytecode
    assert not [name for name in sys.modules if name.startswith(("laws", "late", "<my_seds"))]
    assert not list(Path().rglob("__pycache__"))


def test_options_and_defaults():
    keys = 'order = 2\nfixed = ["cutoff", "amplitude"]\namplitude = 3\n'
    own = component(keys=KEYS + keys + 'variables = { cutoff = "logarithmic" }\n')
    assert repr(own) == (
        "Component(aged, slope=-0.5, cutoff=90, nu0=30, amplitude=3, "
        "order={'slope': 2, 'cutoff': 2}, variables={'slope': 'linear', 'cutoff': 'logarithmic'}, "
        "fixed=('amplitude', 'cutoff'))"
    )
    assert component(keys='nu0 = "none"\nslope = 1\n').nu0 is None


def test_flags_texts_and_nu0_are_passed_on():
    code = """def aged(nu, weight=2, nu0=10.0, steep=False, kind="a", unused=None, *, pivot):
    return (nu + nu0) ** (weight + steep + len(kind)) * pivot["weight"]
"""
    own = component(code, "")
    assert (own.params, own.nu0) == ({"weight": 2}, 10)
    np.testing.assert_allclose(predicted(own), ((NU + 10) / 20) ** 3)
    own = component(code, 'nu0 = 30\nsteep = true\nkind = "ab"\n')
    np.testing.assert_allclose(predicted(own), ((NU + 30) / 60) ** 5)


@pytest.mark.parametrize(
    "code",
    [
        "def aged(nu, **rest):\n    return nu ** rest['slope']\n",
        "import jax\n@jax.jit\ndef aged(nu, slope):\n    return nu**slope\n",
        "import jax.numpy as jnp\n@jnp.vectorize\ndef aged(nu, slope=3):\n    return nu**slope\n",
        "from __future__ import annotations\nimport equinox\nclass Law(equinox.Module):\n"
        "    one: float\n    def __call__(self, nu, slope):\n        return self.one * nu**slope\n"
        "aged = Law(1.0)\n",
        "\ufeff# \u00b5K\r\naged = lambda nu, slope: nu**slope\r\n",
    ],
)
def test_any_kind_of_function(code):
    np.testing.assert_allclose(predicted(component(code)), (NU / 30) ** -0.5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("90.0):", "90.0)", "my_seds.py, line 4: SyntaxError: expected ':'"),
        ("    return", "return", "my_seds.py, line 5: IndentationError"),
        ("jax.numpy", "jacks", "my_seds.py, line 1: ModuleNotFoundError: No module named 'jacks'"),
        ("jax.numpy", "numpy", "my_seds.py, line 5: JAX cannot trace this SED. Write it with jax."),
        ("jax.numpy", "math", "my_seds.py, line 5: JAX cannot trace"),
        ("jax.numpy", "broken", "broken.py, line 2: SyntaxError"),
        ("jax.numpy", "helper", "helper.py, line 2: KeyError: 'x'"),
        ("nu**slope", "(nu if nu > 1 else 1)", "my_seds.py, line 5: JAX cannot trace"),
        ("nu**slope", "nu**slop", "my_seds.py, line 5: NameError: name 'slop' is not defined"),
        ("nu**slope", "jnp.ones(2)", "my_seds.py, line 4: An SED must return one real number"),
        ("return ", "", "my_seds.py, line 4: An SED must return one real number"),
        ("\n\n\n", "\nopen('absent')\n", "my_seds.py, line 2: FileNotFoundError"),
        ("\n\n\n", "\nraise SystemExit\n", "my_seds.py, line 2: It ends the program"),
        ("def aged", "def ageing", "my_seds.py has no function 'aged'. Did you mean 'ageing'?"),
        (AGED, "", "my_seds.py has no function 'aged'. Define it"),
        (AGED, "aged = 3", "'aged' in my_seds.py is no function"),
        ("cutoff", "amplitude", "my_seds.py, line 4: An SED's argument cannot be called 'ampl"),
        ("nu, slope", "slope, nu", "my_seds.py, line 4: An SED's first argument is the frequency"),
    ],
)
def test_errors_in_the_file(capsys, old, new, words):
    Path("broken.py").write_text("\ndef (\n")
    Path("helper.py").write_text("def exp(x):\n    return {}['x']\n")
    path = list(sys.path)
    assert f"run.toml, [components.own]: {words}" in failure(
        capsys, written(AGED.replace(old, new))
    )
    assert sys.path == path and "helper" not in sys.modules


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("slope = -0.5", "", "The key 'slope' is missing"),
        ("slope", "slop", "Unknown key 'slop'. Did you mean 'slope'?"),
        ("nu0 = 30", "", "The key 'nu0' is missing. Give the frequency"),
        ("-0.5", '"steep"', "'slope' must be of the type float or int"),
        ("-0.5", "nan", "'slope' must be finite"),
        ("-0.5", '-0.5\nfixed = ["cutof"]', "Did you mean 'cutoff'?"),
        ("my_seds.py", "absent.py", "There is no file absent.py"),
        (".py:aged", ".py", 'as in sed = "my_seds.py:aged"'),
        (".py:aged", ":aged", 'as in sed = "my_seds.py:aged"'),
        ("my_seds.py:aged", "component", "Unknown sed 'component'"),
    ],
)
def test_errors_in_the_section(capsys, old, new, words):
    assert words in failure(capsys, written().replace(old, new))


def test_loading_a_result_runs_none_of_it():
    written("open('count', 'a').write('+')\n" + AGED)
    model, channels, data, sigma, *_ = Run(Path("run.toml")).arguments()
    jm.io.save(result := jm.fit(model, channels, data, sigma), "result.jmz")
    again = jm.io.load("result.jmz")
    assert again.params == result.params
    with pytest.raises(jm.InputError, match="your own function 'aged', and code is not saved"):
        again.model.predict(channels, again.params)
    assert Path("count").read_text() == "+"

    exec(AGED, names := {})
    again = jm.io.load("result.jmz", seds={"own": names["aged"]})
    np.testing.assert_allclose(again.model.predict(channels, again.params), SIGNAL, atol=0.03)


@pytest.mark.parametrize("wrap", [jnp.vectorize, lambda f: jax.jit(jnp.vectorize(f))])
def test_a_vectorized_sed_gets_its_parameters(wrap):
    """`jnp.vectorize` drops keywords, so the default would be used in silence."""
    found = jm.derivatives(wrap(lambda nu, slope=3.0: nu**slope), NU, {"slope": -0.5}, 2)
    np.testing.assert_allclose(found[2,], NU**-0.5 * np.log(NU) ** 2)
