"""What is refused: errors, their wording, and sizes beyond any real use.

At those sizes a quick refusal is kinder than an attempt.
"""

import contextlib
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator

from jaxmoments._core._names import Name

_NOT_USERS = {"jaxmoments", "jax", "equinox", "contextlib", "functools"}

MOST_NSIDE = 16384
MOST_TEXT_BYTES = 2**26  # of a table or a run file, once it is unpacked
MOST_MATRIX_BYTES = 2**30  # of a table that a dataset names
MOST_CHANNELS = 20_000
MOST_BAND_ROWS = 200_000
MOST_NODES = 1_000_000  # of all channels together
MOST_ORDER = 32
MOST_TERMS = 1000  # of one expansion
MOST_UNKNOWNS = 200  # numbers fitted in one pixel
MOST_RIMO_BYTES = 2**28
MOST_MULTIPOLE = 20_000
HIGHEST_FREQUENCY = 1e7  # GHz, which is far in the ultraviolet


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     jm.experiment("Plank")
        ... except jm.InputError as error:
        ...     print(error)
        Unknown experiment 'Plank'. Did you mean 'Planck'?
    """


class DegenerateError(InputError):
    """An `InputError`: more free parameters than the data and priors constrain.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> try:
        ...     jm.fit(model, jm.Channels([40.0], "Jy"), [4.0], 0.1)
        ... except jm.fitting.DegenerateError as error:
        ...     print(str(error).split(". ")[1])
        These are degenerate: radio.amplitude, radio.alpha
    """


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message says how to mend that.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     band = jm.Bandpass([80.0, 100.0, 120.0], [0.0, 1.0, 0.0])
        >>> caught[0].category.__name__, str(caught[0].message).split(",")[0]
        ('AccuracyWarning', "This band's rows lie over 5% apart")
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    return InputError(f"Unknown {kind} {name!r}. {suggest(name, known)}")


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    given = Name(str(name).lower())
    by_lower_case = {option.lower(): option for option in known}
    options = {Name(key): option for key, option in by_lower_case.items()}
    own = {k.parameter: v for k, v in options.items() if k.parameter and k.label == given.label}
    wanted, cutoff = str(given), 0.6
    if given.parameter and own:  # a common component's name would make all of them seem near
        by_lower_case, wanted = own, given.parameter
        cutoff = 0.8 if "*" in wanted else 0.6
    if nearest := difflib.get_close_matches(wanted, by_lower_case, n=1, cutoff=cutoff):
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    if not by_lower_case:
        return "There are none to choose from; remove it."
    return f"Choose from: {', '.join(by_lower_case.values())}."


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """At the user's own line. Python shows a warning once for each line, so ours would hide it."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def warnings_kept_in(messages: list[str]) -> Iterator[None]:
    """They are still given, at the end."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for warning in caught:
            messages.append(str(warning.message))
            warn(warning.message)
