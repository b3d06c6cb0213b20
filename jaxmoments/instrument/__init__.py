"""Units, bands, channels and named experiments."""

from jaxmoments.instrument._bandpass import Bandpass
from jaxmoments.instrument._channels import Channels
from jaxmoments.instrument._experiments import Experiment, experiment

__all__ = ["Bandpass", "Channels", "Experiment", "experiment"]
