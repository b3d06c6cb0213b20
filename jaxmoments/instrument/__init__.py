"""Units, bands, channels and named experiments."""

from jaxmoments.instrument._bandpass import Bandpass
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._experiments import Experiment, experiment

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.instrument._band_shape import (
    RESPONSES as RESPONSES,
    BandShape as BandShape,
    power_of as power_of,
)
from jaxmoments.instrument._units import (
    Unit as Unit,
    as_signal as as_signal,
    normal_spelling as normal_spelling,
    parse_unit as parse_unit,
)

__all__ = ["Bandpass", "Channels", "Experiment", "experiment"]
