"""The needlet ILC: weights that vary with both place and scale."""

from jaxmoments.analysis._needlets._clean import needlet_ilc
from jaxmoments.analysis._needlets._result import NeedletILC, pseudo_spectra

__all__ = ["NeedletILC", "needlet_ilc", "pseudo_spectra"]
