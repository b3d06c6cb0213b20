"""What may be wrong with one pixel's posterior."""

import enum

MOST_R_HAT = 1.01
LEAST_EFFECTIVE = 400
MOST_DIVERGENCES = 0.005  # as a share of the draws


class Flag(enum.IntFlag):
    """Reasons to distrust a pixel's draws. With either of the first two, they are NaN."""

    NO_FIT = 1
    IMPROPER = 2
    R_HAT = 4
    FEW_EFFECTIVE = 8
    DIVERGENCES = 16
    MISSED_MINIMUM = 32
    NOT_REALISABLE = 64
    POOR_APPROXIMATION = 128

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return "; ".join(_MESSAGES[flag] for flag in self) or "converged"


_MESSAGES = {
    Flag.NO_FIT: "no fit to start from: jm.fit's status gives the cause",
    Flag.IMPROPER: "the data do not bound a parameter that has no prior: give it one",
    Flag.R_HAT: "the chains disagree (R-hat of 1.01 or more): take more draws, or tighten priors",
    Flag.FEW_EFFECTIVE: "too few effective draws: take more draws, or tighten priors",
    Flag.DIVERGENCES: "trajectories diverged, so a narrow region may be missed: tighten priors",
    Flag.MISSED_MINIMUM: "another minimum holds 1% or more of the posterior but was not visited: "
    'find it with search="global", and choose between them with priors',
    Flag.NOT_REALISABLE: "the data leave almost no room for moments that a population could have: "
    "check the model, or sample without realisable",
    Flag.POOR_APPROXIMATION: 'the approximation is poor: use method="nuts"',
}
