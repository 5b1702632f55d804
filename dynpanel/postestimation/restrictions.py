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
