"""Difference and system GMM."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dynpanel._linalg import left_inverse
from dynpanel._options import choice, count, flag, listing
from dynpanel._typing import Array, Mask
from dynpanel.base import signatures
from dynpanel.base.model import PanelModel, no_invariant_part, one_response
from dynpanel.exceptions import (
    DynpanelError,
    IdentificationError,
    InstrumentWarning,
    warn,
    warn_all,
)
from dynpanel.formula.instruments import by_equation, gmm_instruments, named_variables
from dynpanel.formula.roles import with_correlated_effects
from dynpanel.formula.spec import Role, Spec
from dynpanel.formula.stationarity import without_level_instrument
from dynpanel.formula.terms import Term
from dynpanel.formula.validity import invalid_instruments
from dynpanel.gmm.estimation import FitOptions, cautions, run_solver, to_details, to_estimate
from dynpanel.gmm.identification import invariant_in_disguise, reaches_part_two
from dynpanel.gmm.instruments import Group
from dynpanel.gmm.level_moments import invalid_products, selective_entry
from dynpanel.gmm.nonlinear import AHN_SCHMIDT, equal_variance_sheets
from dynpanel.gmm.problem import Problem, check_rank, set_up
from dynpanel.gmm.results import GMMResults
from dynpanel.gmm.size import FEWER_INSTRUMENTS
from dynpanel.gmm.untransformed import Untransformed, untransformed_instruments
from dynpanel.gmm.weights import variance_components
from dynpanel.panel.build_design import build_design
from dynpanel.panel.source import Source
from dynpanel.panel.time_functions import changing_effects
from dynpanel.panel.transforms import TRANSFORMS, FirstDifferences

WAYS_TO_IDENTIFY = (
    "Each corr() column needs an instrument of its own. Mark time-varying regressors that are "
    "uncorrelated with the effect with uncorr(), add an outside instrument with iv(), or take the "
    "term out of corr(), perhaps with cre='mundlak'. Beside cre, an uncorr() regressor is part of "
    "the projection, and no instrument."
)


class GMMModel(PanelModel):
    """What difference and system GMM share. It takes any number of responses."""

    _system: bool
    _takes_presample = True
    _ways_to_shrink = FEWER_INSTRUMENTS
    _results_class: ClassVar[type[GMMResults]] = GMMResults

    def _prepare(self, spec: Spec) -> None:
        """Check the options, write out the instruments and build the design."""
        options = self.options
        self._transform = TRANSFORMS[choice("transform", options["transform"], list(TRANSFORMS))]
        self._ahn_schmidt = choice("ahn_schmidt", options.get("ahn_schmidt"), AHN_SCHMIDT)
        self._pca = _read_pca(options["pca"])
        if self.source.presample and (options["transform"] != "fd" or self._ahn_schmidt):
            raise DynpanelError(
                "presample=True supplies the earlier row of a first difference, so it goes with "
                "neither transform='fod' nor ahn_schmidt. Leave it out, or widen subset."
            )
        panel = self.source.panel
        instruments = gmm_instruments(
            spec,
            levels=self._system,
            auto=flag("auto_instruments", options["auto_instruments"]),
            collapse=flag("collapse", options["collapse"]),
            max_lag=None if options["max_lag"] is None else count("max_lag", options["max_lag"], 0),
            nonstationary=without_level_instrument(spec, panel.index.time, panel.varying),
        )
        self._explicit = replace(spec, instruments=instruments)
        # The nonlinear moments read residuals in levels, and so need an intercept.
        self._has_levels = self._system or bool(self._ahn_schmidt and spec.intercept)
        blocks = [block for given in instruments for block in by_equation(given, self._system)]
        needs = Untransformed()
        if self._ahn_schmidt != "iid":  # its linear moments each span several transformed rows
            differences = options["transform"] == "fd" and not self._ahn_schmidt
            needs = untransformed_instruments(self.source, spec, blocks, differences=differences)
        design = build_design(
            self.source,
            spec,
            blocks,
            absorbs_levels=not self._has_levels,
            narrow=None if self._system else partial(self._transformable, needs.instrumented),
            excused=needs.excused,
            earlier=needs.earlier,
        )
        invalid = invalid_instruments(spec, transform=options["transform"], levels=self._system)
        design = replace(design, instrumented=needs.instrumented)
        design = design.noting(*warn_all(invalid, InstrumentWarning))
        if not design.transformed_rows(self._transform).any():
            raise design.too_few_periods(2, f"taking {self._transform.name}")
        if self._system:
            self.design = design.without_collinear()
        else:
            varying = [column for column in design.columns if column.role is not Role.INTERCEPT]
            self.design = design.without_collinear(self._transform.apply, varying)

    def _transformable(self, instrumented: Mask | None, usable: Mask) -> list[tuple[str, Mask]]:
        """Keep the entities that have a transformed equation, and the rows that one reads."""
        rows = self._transform.rows(usable)
        stages: list[tuple[str, Mask]] = [
            (f"too few periods for {self._transform.name}", np.any(rows, axis=0))
        ]
        if instrumented is not None:
            left = rows & instrumented[1:]
            lost = self._transform.read_by(rows) & ~self._transform.read_by(left)
            stages.append(("an untransformed instrument is missing", ~lost & left.any(axis=0)))
        return stages

    @property
    def explicit_formula(self) -> str:
        """The formula with every instrument written out.

        With ``auto_instruments=False`` it gives the same fit.
        """
        return str(self._explicit)

    @property
    def given_variables(self) -> set[Term]:
        spec = self.design.spec
        auto = self.options["auto_instruments"]
        return named_variables(spec) if auto else {r.term.variable for r in spec.varying}

    def _problem(self, weight: str, variance_ratio: float, announce: bool = False) -> Problem:
        """Return the moments and the first-step weight, having checked that they identify."""
        design = self.design
        named = any(
            r.term.variable in named_variables(design.spec) for r in design.spec.having(Role.TIME)
        )
        time_equation = None if named else "level" if self._system else "diff"
        collapse, further = self.options["collapse"], []
        if self._ahn_schmidt == "iid":
            group = Group('ahn_schmidt="iid", linear', "ahn_schmidt", "diff")
            further = [(group, equal_variance_sheets(design, self._transform, collapse))]
        problem = set_up(
            design,
            design.blocks,
            self._transform,
            self._has_levels,
            time_equation,
            weight,
            variance_ratio,
            self._pca,
            further,
            announce,
        )
        self._check_identified(problem)
        if self._ahn_schmidt:
            return problem.with_ahn_schmidt(design, self._ahn_schmidt, collapse)
        return problem

    def _check_identified(self, problem: Problem) -> None:
        advice = (
            "Add instruments in part 3, allow deeper lags, or drop terms. "
            "model.explicit_formula lists the instruments."
        )
        check_rank(problem.whitened[:, problem.raw.regressors], self.design.names, advice)

    def fit(
        self,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        *,
        steps: int | str = 2,
        weight: str = "full",
        variance_ratio: float | str | None = None,
        homoskedastic: str | None = None,
        small: bool = False,
    ) -> GMMResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "cluster", "nonrobust"}
            ``"robust"`` clusters by entity and corrects for the estimated weight. ``"cluster"``
            does the same by ``cov_kwds={"groups": "column"}``, which the weight then follows.
        cov_kwds : dict, optional
        use_t : bool, default False
            Use t and F, not the normal and chi-squared distributions.
        steps : {2, 1, "iterated", "cue"}
        weight : {"full", "block", "identity"}
            The H of the first-step weight ``(sum Z'HZ)^-1``: ``[[DD', D], [D', I]]``, the same
            without its cross blocks, or I.
        variance_ratio : float or "estimate", optional
            The variance of the effect over that of the error, for the first-step weight. It is
            0 by default, and matters only with a level equation.
        homoskedastic : {None, "unrestricted", "components"}
            Build the later weights from one error covariance for all entities, of this form.
        small : bool, default False
            Scale the covariance by ``(n - 1)/(n - k) G/(G - 1)``, and use t and F.

        Returns
        -------
        GMMResults

        Examples
        --------
        >>> import dynpanel as dp
        >>> firms = dp.datasets.load("empluk")
        >>> model = dp.DifferenceGMM.from_formula("n ~ L.n", firms, entity="firm", time="year")
        >>> round(float(model.fit(steps=1).params["L.n"]), 4)
        1.0233
        """
        options = FitOptions(steps, weight, variance_ratio, homoskedastic, flag("small", small))
        cov_options = self.covariance_options(cov_type, cov_kwds, use_t)
        if self._ahn_schmidt and (steps == 1 or homoskedastic):
            raise DynpanelError(
                "The nonlinear moments of ahn_schmidt enter through the unrestricted second-step "
                "weight, so it goes with neither steps=1 nor homoskedastic."
            )
        if len(self.design.responses) > 1 and (homoskedastic or variance_ratio == "estimate"):
            raise DynpanelError("homoskedastic and variance_ratio='estimate' need one response.")
        ratio, notes = self._variance_ratio(options)
        problem = self._problem(weight, ratio, announce=True)
        solution = run_solver(problem, self.design, options, cov_options)
        cov_model = solution.final.bread
        if steps == 1 and cov_type == "nonrobust":
            solver, _ = left_inverse(problem.whitened[:, problem.raw.regressors])
            sigma = self._error_variance(solution.first.params, weight)
            cov_model = np.kron(sigma, solver @ solver.T)
        notes += self._disguised(problem)
        if self._system:
            params = solution.final.params
            entry = selective_entry(
                self.design, params, solution.influence, cov_options.clusters.codes
            )
            products = invalid_products(problem, solution, self.design.spec)
            notes += warn_all(entry + products, InstrumentWarning)
        notes += cautions(solution, options, cov_options, int(self.sampled.sum()))
        details = to_details(problem, solution, options, ratio, notes)
        estimate = to_estimate(solution, options, self._nobs, cov_model)
        return self._results_class(self, estimate, cov_options, asdict(options), details)

    def _disguised(self, problem: Problem) -> list[str]:
        """Warn of regressors that difference GMM would drop, and a system barely identifies."""
        if not (self._system and (names := invariant_in_disguise(problem, self.design))):
            return []
        note = (
            f"Within entities the other regressors determine {listing(names)}, as time effects "
            "determine age. Only differences in the level equation tell them apart, so their "
            "coefficients, and those of part 2, may be noise. Drop the term, mark it uncorr(), or "
            "put its time-invariant part in part 2."
        )
        warn(note, InstrumentWarning)
        return [note]

    @property
    def used_rows(self) -> Mask:
        if self._has_levels or self._transform is not FirstDifferences:
            return self.design.read
        rows = self.design.transformed_rows(self._transform)
        return np.pad(rows, ((1, 0), (0, 0))) | np.pad(rows, ((0, 1), (0, 0)))

    @property
    def _nobs(self) -> int:
        design = self.design
        rows = design.usable if self._system else design.transformed_rows(self._transform)
        return int(np.count_nonzero(rows))

    def _error_variance(self, params: Array, weight: str) -> Array:
        """Return the factor that turns the first-step weight's H into the errors' covariance.

        It comes from the transformed residuals, and has a row and a column for each response.
        """
        design, transform = self.design, self._transform
        flat = design.transformed_residuals(transform, params).reshape(len(design.responses), -1)
        diagonal_of_h = 1.0 if weight == "identity" else transform.variance
        return flat @ flat.T / design.transformed_rows(transform).sum() / diagonal_of_h

    def _variance_ratio(self, options: FitOptions) -> tuple[float, list[str]]:
        """Return tau of equation (48). An estimate comes from a first step with tau = 0."""
        if not self._system:
            note = "variance_ratio has no effect: the transformation removes the entity effect."
            return 0.0, [note] * bool(options.variance_ratio)
        if options.variance_ratio != "estimate":
            return float(options.variance_ratio or 0), []
        problem, design = self._problem(options.weight, 0.0, announce=True), self.design
        residuals = design.residuals(problem.moments.minimise(problem.root, None).params)[0]
        effect, error = variance_components(
            residuals, design.usable.sum(axis=0), len(design.columns)
        )
        if error <= 0:
            raise IdentificationError(
                "The estimated variance of the idiosyncratic error is not positive, so there is "
                "no estimate of variance_ratio. Give it as a number."
            )
        if effect < 0:
            return 0.0, [
                "The estimated variance of the effect is negative, so the variance ratio is 0."
            ]
        return effect / error, []


def _read_pca(pca: Any) -> bool | int | float:
    if isinstance(pca, bool | np.bool_):
        return bool(pca)
    if isinstance(pca, float) and 0 < pca < 1:
        return pca
    if isinstance(pca, int | np.integer) and pca >= 1:
        return int(pca)
    raise DynpanelError(
        f"pca must be True, a number of components, or a share between 0 and 1, not {pca!r}."
    )


class DifferenceGMM(signatures.DifferenceGMM, GMMModel):
    r"""GMM on the transformed equation (Arellano and Bond 1991; Anderson and Hsiao 1981).

    Make it with `from_formula`, which also takes these options.

    Parameters
    ----------
    transform : {"fd", "fod"}
        First differences or forward orthogonal deviations.
    collapse : bool, default False
        One GMM-style column per lag, not per period and lag.
    max_lag : int, optional
        The deepest lag of a GMM-style instrument whose range is open.
    auto_instruments : bool, default True
        If False, use only part 3 and the time effects.
    ahn_schmidt : {None, "noserial", "iid"}
        Add the nonlinear moments of Ahn and Schmidt (1995). The model then has an intercept.
    pca : bool, int or float, default False
        Replace the GMM-style instruments by principal components: those with an eigenvalue of
        at least 1, this many, or enough for this share of the variance.

    Notes
    -----
    The moments are :math:`E[Z_i' D (y_i - X_i \theta)] = 0`, where D removes the entity effect.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.DifferenceGMM.from_formula(
    ...     "n ~ L(1/2).n + L(0/1).w + k + L(0/1).ys", dp.datasets.load("empluk"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> round(float(res.params["L.n"]), 3), res.n_instruments
    (0.474, 38)
    """

    title = "Difference GMM"
    _system = False

    def __init__(
        self,
        source: Source,
        *,
        transform: str = "fd",
        collapse: bool = False,
        max_lag: int | None = None,
        auto_instruments: bool = True,
        ahn_schmidt: str | None = None,
        pca: bool | int | float = False,
    ) -> None:
        super().__init__(
            source,
            transform=transform,
            collapse=collapse,
            max_lag=max_lag,
            auto_instruments=auto_instruments,
            ahn_schmidt=ahn_schmidt,
            pca=pca,
        )
        one_response(source.spec, "DifferenceGMM")
        no_invariant_part(source.spec, "DifferenceGMM")
        self._prepare(source.spec)


class SystemGMM(signatures.SystemGMM, GMMModel):
    r"""GMM on the transformed and the level equation (Blundell and Bond 1998).

    With a time-invariant part it is the one-stage estimator of Kripfganz and Schwarz (2015).
    Make it with `from_formula`, which takes the options of `DifferenceGMM` and one more.

    Parameters
    ----------
    cre : {None, "mundlak", "chamberlain"}
        Add to part 2 the strictly exogenous regressors' means, or their values in each period.

    Notes
    -----
    The level equation adds moments such as :math:`E[\Delta y_{i,t-1} (\alpha_i + u_{it})] = 0`.
    They hold if the initial deviations from the long-run means are unrelated to the effect.

    Examples
    --------
    >>> import dynpanel as dp
    >>> res = dp.SystemGMM.from_formula(
    ...     "n ~ L.n + endog(L(0/1).w + L(0/1).k)", dp.datasets.load("empluk"),
    ...     entity="firm", time="year", time_effects=True,
    ... ).fit()
    >>> res.n_instruments, res.hansen_test().df
    (113, 100)
    """

    title = "System GMM"
    _system = True

    def __init__(
        self,
        source: Source,
        *,
        transform: str = "fd",
        collapse: bool = False,
        max_lag: int | None = None,
        auto_instruments: bool = True,
        ahn_schmidt: str | None = None,
        pca: bool | int | float = False,
        cre: str | None = None,
    ) -> None:
        super().__init__(
            source,
            transform=transform,
            collapse=collapse,
            max_lag=max_lag,
            auto_instruments=auto_instruments,
            ahn_schmidt=ahn_schmidt,
            pca=pca,
            cre=cre,
        )
        one_response(source.spec, "SystemGMM")
        self._prepare(with_correlated_effects(source.spec, cre, changing_effects(source)))

    def _check_identified(self, problem: Problem) -> None:
        """Refuse a part 2 that only differences instrument."""
        lacking = [
            c.name for c in self.design.having(Role.INVARIANT) if not c.regressor.uncorrelated
        ]
        if lacking and not reaches_part_two(problem, self.design):
            raise IdentificationError(
                f"Too few instruments for {listing(lacking)}. {WAYS_TO_IDENTIFY}"
            )
        super()._check_identified(problem)
