"""The fiducial sky and the true sky of a run file's forecast."""

import numpy as np

from jaxmoments._core import InputError, Name, Values
from jaxmoments._likelihood import Arguments
from jaxmoments.cli.run_files._components import build_component
from jaxmoments.cli.run_files._priors import distributions_of
from jaxmoments.cli.run_files._run import Run
from jaxmoments.cli.run_files._schema import flattened
from jaxmoments.model import Model, Population


def stated_params(run: Run, model: Model) -> dict[str, Values]:
    """The components' own values, and those of [forecast.params]."""
    with run.within("forecast.params"):
        holder = model._for_stokes(run.keys.data.stokes)
        return model._defaults() | holder._checked(flattened(run.keys.forecast.params))


def true_sky(
    run: Run, arguments: Arguments, params: dict[str, Values]
) -> tuple[np.ndarray | None, dict[str, Values]]:
    """The signal, if it is not the model's own; and the parameters with the emitters' moments."""
    keys, (model, channels, *_) = run.keys.forecast, arguments
    if not (keys.emitters or keys.extra):
        return None, params
    signals = dict(model.predict_components(channels, params))
    with run.within("forecast.emitters"):
        spread = distributions_of(keys.emitters)
        model._checked(dict.fromkeys(spread, 0.0))
        for label in dict.fromkeys(Name(name).label for name in spread):
            component = model.components[label]
            alone = Model(**{label: component})._with_values(params)
            own = {name: value for name, value in spread.items() if Name(name).label == label}
            amplitude = Name.of(label, "amplitude")
            emitters = Population.from_distributions(alone, own | {amplitude: 1.0})
            shape = np.asarray(emitters.spectrum(channels))
            signals[label] = np.multiply.outer(shape, params[amplitude])
            moments = emitters.moments()
            stale = (label, "coefficient")
            params = {n: v for n, v in params.items() if (Name(n).label, Name(n).role) != stale}
            params |= {n: v for n, v in moments.items() if Name(n).role == "omega" or n in own}
    extra = []
    for label, own_keys in keys.extra.items():
        with run.within(f"forecast.extra.{label}"):
            component, maps = build_component(own_keys, run.files)
            if maps or component.amplitude is None:
                raise InputError("A component of the true sky needs an `amplitude`, and no map.")
            extra.append(Model(**{label: component}).predict(channels, {}))
    rows = [np.reshape(signal, (len(channels), -1)) for signal in [*signals.values(), *extra]]
    total = np.sum(np.broadcast_arrays(*rows), axis=0)
    return total[:, 0] if total.shape[1] == 1 else total, params
