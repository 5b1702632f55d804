"""Random combinations of an estimator's responses, terms, settings and shapes."""

import random
from collections.abc import Iterator

from tests.sweep.estimators import CLUSTERS, ESTIMATORS, TIME_EFFECTS
from tests.sweep.records import Case, Estimator, Response, Trait
from tests.sweep.shapes import SHAPES
from tests.sweep.terms import DYNAMIC, FAMILIES, REWRITTEN, STATIC


def cases(per_estimator: int) -> Iterator[tuple[int, Case]]:
    """Yield each case with its seed. A shorter sweep is the start of a longer one."""
    for estimator in ESTIMATORS:
        for seed in range(per_estimator):
            yield seed, choose(estimator, seed)


def choose(estimator: Estimator, seed: int) -> Case:
    """Draw combinations until there is one that the estimator bears, or should notice."""
    rng = random.Random(f"{estimator.name} {seed}")
    while True:
        case = _combination(estimator, rng)
        if case.traits in case.allowed and _is_coherent(case):
            return case


def _combination(estimator: Estimator, rng: random.Random) -> Case:
    terms = list(estimator.terms)
    for family in rng.sample(FAMILIES, rng.choice([1, 2, 2])):
        bearable = [term for term in family if term.traits in estimator.bears]
        if bearable:
            terms.append(rng.choice(bearable))
    n_settings = min(rng.choice([0, 1, 2]), len(estimator.settings))
    settings = rng.sample(estimator.settings, n_settings)
    if rng.random() < 0.5:
        settings.append(TIME_EFFECTS)
    if rng.random() < 0.15:
        settings.append(CLUSTERS)
    response = _response(estimator, rng)
    return Case(estimator, response, tuple(terms), tuple(settings), rng.choice(SHAPES))


def _response(estimator: Estimator, rng: random.Random) -> Response:
    if estimator.responses:
        return rng.choice(estimator.responses)
    if Trait.LAG not in estimator.bears:
        return STATIC
    if Trait.DYNAMICS in estimator.bears and rng.random() < 0.05:
        return STATIC
    return rng.choice(REWRITTEN) if rng.random() < 0.2 else DYNAMIC


def _is_coherent(case: Case) -> bool:
    """Whether no column or option comes twice, and terms of y come only beside ``y ~ L.y``."""
    if case.shape.is_thin and not case.is_valid:
        # A warning of the thin period would hide the lack of the one that is due.
        return False
    names = [coefficient.name for term in case.terms for coefficient in term.coefficients]
    names += [name for setting in case.settings for name in (*setting.model, *setting.fit)]
    if len(set(names)) < len(names):
        return False
    of_y = Trait.MORE_LAGS | Trait.DYNAMICS
    return case.response is DYNAMIC or not any(term.traits & of_y for term in case.terms)
