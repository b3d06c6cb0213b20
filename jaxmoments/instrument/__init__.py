"""Units, bands, channels, named experiments, and maps as they were observed."""

from jaxmoments.instrument._bandpass import Bandpass
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._experiments import Experiment, experiment
from jaxmoments.instrument._sky_maps import SkyMaps

# isort: split
# For the package's other folders. These are not public.
from jaxmoments.instrument._band_shape import (
    RESPONSES as RESPONSES,
    BandShape as BandShape,
    power_of as power_of,
)
from jaxmoments.instrument._pixels import (
    MOST_SPLITS as MOST_SPLITS,
    as_data as as_data,
    as_mask as as_mask,
)
from jaxmoments.instrument._response import (
    FIELDS as FIELDS,
    as_noise_spectra as as_noise_spectra,
    band_rule as band_rule,
    beam_shares as beam_shares,
    excess_variance as excess_variance,
    in_full as in_full,
    spin_parts as spin_parts,
    up_to as up_to,
)
from jaxmoments.instrument._sky_maps import UNSTATED as UNSTATED, as_sky_maps as as_sky_maps
from jaxmoments.instrument._units import (
    Unit as Unit,
    as_signal as as_signal,
    normal_spelling as normal_spelling,
    parse_unit as parse_unit,
)

__all__ = ["Bandpass", "Channels", "Experiment", "SkyMaps", "experiment"]
