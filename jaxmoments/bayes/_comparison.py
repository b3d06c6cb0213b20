"""Which of several models, such as one at several orders, the data favour."""

from collections.abc import Hashable, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmoments._core import InputError, format_table
from jaxmoments.bayes._posterior import Posterior


class Comparison(eqx.Module):
    """Models side by side, in each pixel. Printing it gives a table.

    Attributes:
        names: Those of the models.
        log_bayes_factor: Of each against the best; NaN where any posterior is flagged.
        error: That of each model's own logarithm of the evidence.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        >>> posterior = jm.sample(model, channels, [8.0, 4.0, 2.0], 0.1, key=0, method="auto")
        >>> print(jm.bayes.compare({"one": posterior, "the same": posterior}).log_bayes_factor)
        [0. 0.]
    """

    log_bayes_factor: Float[np.ndarray, "model *pixels"]
    error: Float[np.ndarray, "model *pixels"]
    names: tuple[Hashable, ...] = eqx.field(static=True)

    @property
    def probability(self) -> Float[np.ndarray, "model *pixels"]:
        """Of each model, if all were equally likely beforehand."""
        odds = np.exp(self.log_bayes_factor)
        return odds / odds.sum(axis=0)

    def __repr__(self) -> str:
        good = np.isfinite(self.log_bayes_factor[0])
        if not good.any():
            return "No comparison, since a posterior is flagged. See its warnings."
        columns = zip(self.names, self.log_bayes_factor, self.error, self.probability, strict=True)
        rows = [
            (
                str(name),
                f"{np.median(f[good]):.2f}",
                f"{np.median(e[good]):.2f}",
                f"{p[good].mean():.3f}",
            )
            for name, f, e, p in columns
        ]
        over = ("median ", "median ", "mean ") if good.ndim else ("", "", "")
        header = map(str.__add__, over, ("ln Bayes factor", "error", "probability"))
        return "\n".join(format_table(("model", *header), rows))


def compare(posteriors: Mapping[Hashable, Posterior]) -> Comparison:
    """Compare posteriors of the same data by their evidence, in each pixel.

    The Bayes factor of two models is the ratio of the integrals of likelihood times prior. So a
    parameter that only some models have needs a proper prior.

    Example:
        >>> model = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
        >>> def posterior(index):
        ...     priors = {"radio.alpha": dist.Normal(index, 0.1)}
        ...     channels = jm.Channels([10.0, 40.0, 160.0], "Jy")
        ...     options = {"key": 0, "priors": priors, "method": "auto"}
        ...     return jm.sample(model, channels, [8.0, 4.0, 2.0], 0.1, **options)
        >>> comparison = jm.bayes.compare({"flat": posterior(-0.4), "steep": posterior(-0.7)})
        >>> print(comparison.probability.round(1))
        [0.8 0.2]
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise InputError("Give two or more posteriors by name, as in {0: plain, 2: with_moments}.")
    each = list(posteriors.values())
    if len({posterior._fingerprint for posterior in each} - {None}) > 1:
        raise InputError("These posteriors are of different data or noise. Sample the same.")
    flat = [set(posterior.flat) for posterior in each]
    if uneven := sorted(set.union(*flat) - set.intersection(*flat)):
        raise InputError(
            f"{', '.join(uneven)} must have a prior, since a flat one in only some of the models "
            "makes their odds arbitrary."
        )
    if any(np.isnan(p.log_evidence[p.converged]).any() for p in each):
        raise InputError("A posterior with `realisable` has no evidence. Sample without it.")
    evidence = np.array([np.where(p.converged, p.log_evidence, np.nan) for p in each])
    errors = np.array([posterior.log_evidence_error for posterior in each])
    return Comparison(evidence - evidence.max(axis=0), errors, tuple(posteriors))
