"""The tensor-to-scalar ratio, from the band-powers of B modes."""

from jaxmoments.analysis._bmodes._inference import TensorFit, TensorPosterior
from jaxmoments.analysis._bmodes._power_laws import PowerLawLikelihood
from jaxmoments.analysis._bmodes._sampling import run_chains
from jaxmoments.analysis._bmodes._tensor import TensorLikelihood

__all__ = ["PowerLawLikelihood", "TensorFit", "TensorLikelihood", "TensorPosterior", "run_chains"]
