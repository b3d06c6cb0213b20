"""Results that are saved whole. docs/results.md gives the format."""

from jaxmoments.io.saved._archive import atomic
from jaxmoments.io.saved._model import KINDS
from jaxmoments.io.saved._results import describe_posterior, restore_posterior
from jaxmoments.io.saved._saved import load, save, write_result

__all__ = [
    "KINDS",
    "atomic",
    "describe_posterior",
    "load",
    "restore_posterior",
    "save",
    "write_result",
]
