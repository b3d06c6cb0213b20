"""Which values of a traced SED to keep in memory, and which of those can share a loop."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array

from jaxmoments._core import apply, bind_inputs, read
from jaxmoments.fitting._compiler._barrier import together

_COSTLY = frozenset(
    "div exponential exponential_less_one integer_pow log log1p rsqrt sqrt tanh".split()
)
_FREE = frozenset("broadcast_in_dim convert_element_type reshape slice squeeze".split())


def run_in_stages(traced: ClosedJaxpr, per_pixel: list[Array]) -> list[Any]:
    """Each stage computes all the kept values that need only those of earlier stages."""
    kept = _worth_keeping(traced.jaxpr)
    ready: dict[Var, int] = {}
    stages = defaultdict(list)
    for equation in traced.jaxpr.eqns:
        stage = max((ready.get(atom, 0) for atom in _variables(equation.invars)), default=0)
        stages[stage].append(equation)
        ready |= {variable: stage + (variable in kept) for variable in equation.outvars}

    values = bind_inputs(traced, per_pixel)
    for _, equations in sorted(stages.items()):
        for equation in equations:
            outputs = apply(equation, read(values, equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
        done = [result for equation in equations for result in equation.outvars if result in kept]
        values.update(zip(done, together(read(values, done)), strict=True))
    return read(values, traced.jaxpr.outvars)


def _worth_keeping(jaxpr: Jaxpr) -> set[Var]:
    """The results, and what depends on the pixel and would be computed more than once."""
    uses = Counter(atom for equation in jaxpr.eqns for atom in _variables(equation.invars))
    kept = set(_variables(jaxpr.outvars))
    takes_work = dict.fromkeys(jaxpr.invars, False)  # for each value that depends on the pixel
    for equation in jaxpr.eqns:
        inputs = [atom for atom in _variables(equation.invars) if atom in takes_work]
        if not inputs:
            continue
        # A value for each pixel must not be computed again for each channel, nor the reverse.
        size = max(map(_size, equation.outvars))
        kept.update(atom for atom in inputs if takes_work[atom] and _size(atom) != size)
        name = equation.primitive.name
        is_pending = any(takes_work[atom] and atom not in kept for atom in inputs)
        takes_work |= dict.fromkeys(equation.outvars, is_pending or name not in _FREE)
        if name in _COSTLY and equation.params.get("y", -1) < 0:
            kept.update(result for result in equation.outvars if uses[result] > 1)
    return kept


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _size(variable: Var) -> int:
    return getattr(variable.aval, "size", 0)
