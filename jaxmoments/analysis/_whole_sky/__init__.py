"""The whole sky at once, with each moment the foreground's amplitude times a Gaussian field.

docs/whole-sky.md derives the method. In the order in which the fit uses them:

- `_survey` brings the maps to one beam, and `_seds` finds the pivots.
- `_separation` combines channels scale by scale, which gives the amplitudes and later the maps.
- `_frame` and `_low_modes` turn a map into nearly independent coefficients, called rows.
- `_fields` chooses the modes of each moment that are fitted one by one, and `_tracers` adds
  what intensity says of them.
- `_classes` groups rows of like variance, and `_statistics` sums over each class.
- `_likelihood` integrates the modes out, and `_spectra` maximises the result.
- `_maps`, `_errors`, `_curve` and `_goodness` give what `_result` holds.

`_plan` runs the first five steps, `_solution` the rest, and `_fit` is the public call.
"""

from jaxmoments.analysis._whole_sky._curve import TensorCurve
from jaxmoments.analysis._whole_sky._fit import fit_sky
from jaxmoments.analysis._whole_sky._goodness import Goodness
from jaxmoments.analysis._whole_sky._result import SkyFit

__all__ = ["Goodness", "SkyFit", "TensorCurve", "fit_sky"]
