"""The whole sky at once, with each moment the foreground's amplitude times a Gaussian field.

docs/whole-sky.md derives the method. In the order in which the fit uses them:

- `_survey` brings the maps to one beam, `_seds` finds the pivots, and `_levels` the CMB's spectra.
- `_separation` combines channels scale by scale, which gives the amplitudes and later the maps.
- `_frame` and `_low_modes` turn a map into nearly independent coefficients, called rows.
- `_fields` chooses the modes of each moment that are fitted, and `_tracers` adds intensity's.
- `_classes` groups rows of like variance. `_plan` runs all of these, and holds what they decide.
- `_statistics` sums over each class, `_likelihood` integrates the modes out, and `_spectra`
  maximises the result. `_solution` runs these, with `_goodness` and `_maps`.
- `_fit` is the public call. It adds `_errors` and `_curve`, and gives a `_result`.
"""

from jaxmoments.analysis._whole_sky._curve import TensorCurve
from jaxmoments.analysis._whole_sky._fit import fit_sky
from jaxmoments.analysis._whole_sky._goodness import Goodness
from jaxmoments.analysis._whole_sky._result import SkyFit

__all__ = ["Goodness", "SkyFit", "TensorCurve", "fit_sky"]
