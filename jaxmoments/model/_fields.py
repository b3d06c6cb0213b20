"""The power spectra of a model's parameters, as fields on the sphere."""

from collections.abc import Mapping

import numpy as np

from jaxmoments._core import (
    MOST_MULTIPOLE,
    InputError,
    Name,
    Numbers,
    Values,
    as_values,
    unknown_name,
)
from jaxmoments.model._model import Model


def field_spectra(model: Model, spectra: Mapping[str, Numbers]) -> dict[str, Values]:
    """`C_l` by name, checked. Only an amplitude may have the two rows of E and B."""
    known = [
        f"{label}.{name}"
        for label, component in model.components.items()
        for name in ("amplitude", *component.params)
    ]
    if not isinstance(spectra, Mapping) or not spectra:
        raise InputError("`spectra` must give `C_l` by name, as in {'dust.amplitude': array}.")
    checked = {}
    for name, given in spectra.items():
        if name not in known:
            raise unknown_name("amplitude or parameter of an SED", name, known)
        if (amplitude := Name(name).amplitude) not in spectra:
            raise InputError(f"{name!r} has a spectrum, but {amplitude!r} has none. Add it.")
        value = checked[name] = as_values(given, f"The spectrum of {name!r}")
        rows = ((), (2,)) if name == amplitude else ((),)
        if not value.ndim or value.shape[:-1] not in rows or not value.shape[-1] >= 3:
            raise InputError(
                f"The spectrum of {name!r} has the shape {value.shape}. Give `C_l` from l = 0 to "
                "2 or more; for a polarised amplitude, the two rows (EE, BB)."
            )
        if value.shape[-1] > MOST_MULTIPOLE + 1:
            raise InputError(f"Spectra may reach l = {MOST_MULTIPOLE:,}. Cut that of {name!r}.")
        if isinstance(value, np.ndarray) and not (np.isfinite(value) & (value >= 0)).all():
            raise InputError(
                f"The spectrum of {name!r} must be finite and not negative. A power law needs a "
                "value of its own at l = 0."
            )
    if len({value.ndim for name, value in checked.items() if Name(name).is_signal}) > 1:
        raise InputError("Some amplitudes are polarised and some not. Give all (EE, BB), or none.")
    return checked
