"""What the Hausman test needs to know of a fit's overidentifying restrictions."""

from dataclasses import dataclass

from dynpanel._typing import Array


@dataclass(frozen=True)
class Restrictions:
    """The overidentifying restrictions that have a say in some coefficients."""

    count: int = 0
    # Those among them that only say when entities are observed, and so bear on other coefficients.
    idle: int = 0
    # The covariance of all parameters that one irrelevant instrument would seem to save, if known.
    idle_gain: Array | None = None


@dataclass(frozen=True)
class CorrectedInfluence:
    """An influence function that allows for an estimated weighting matrix."""

    rows: Array  # the fit's entities by its parameters
    # G / (G - r), for G clusters and r restrictions. The weighting matrix has been fitted to each
    # cluster's own moments, which shrinks its influence as leverage shrinks a residual.
    variance_factor: float
