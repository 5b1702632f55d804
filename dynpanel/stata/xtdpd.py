"""Stata's own commands. xtabond and xtdpdsys are short ways to write an xtdpd."""

from dataclasses import replace

from dynpanel.stata import caveats
from dynpanel.stata.call import Call, covariance, response_lags
from dynpanel.stata.changed import Changed
from dynpanel.stata.command import Command
from dynpanel.stata.gmm import GivenInstrument, GMMCall
from dynpanel.stata.options import Option, Options, with_suboptions
from dynpanel.stata.variables import Factor, Term, shifted

_COMMON = "TWOstep noCONStant vce() Robust ARtests()"
_XTABOND = f"{_COMMON} LAgs() MAXLDep() MAXLAGs() pre() ENDogenous() inst() DIFFvars() SMall"
_XTDPD = f"{_COMMON} DGmmiv() LGmmiv() iv() DIv() LIv() Hascons FODeviation"


def xtabond(command: Command) -> Call:
    """Translate xtabond or xtdpdsys. The second also has lagged differences for the levels."""
    options = command.options(_XTABOND)
    eq = "diff" if str(command.name) == "xtabond" else None
    response, exogenous = command.equation()
    differences = command.listed(options, "diffvars")
    regressors = response_lags(response, options)
    most = options.integer("maxldep")
    instruments = [GivenInstrument([response], eq, (2, None if most is None else most + 1))]
    for option in options.each("pre") + options.each("endogenous"):
        terms, instrument = _not_exogenous(command, option, options.integer("maxlags"))
        regressors += terms
        instruments.append(replace(instrument, eq=eq))
    instruments.append(GivenInstrument(exogenous, "diff"))
    as_they_are = command.listed(options, "inst") + differences
    instruments.append(GivenInstrument(as_they_are, "diff", transform=False))
    conventions = "xtabond" if eq else "xtdpd"
    gmm = _gmm(command, options, response, regressors + exogenous, instruments, conventions)
    if not differences:
        return gmm.call(command)
    if gmm.system:
        options.refuse({"diffvars": "As in Stata, it needs xtabond with noconstant."})
    cumulated = Changed(command, differences, sums=True)  # which differencing restores
    gmm.regressors += [(Factor(name),) for name in cumulated.sums]
    gmm.caveats.append(caveats.not_compared("diffvars()"))
    return replace(gmm.call(command), changed=cumulated)


def _not_exogenous(
    command: Command, option: Option, maxlags: int | None
) -> tuple[list[Term], GivenInstrument]:
    """Return the regressors of a ``pre()`` or ``endogenous()``, and their instruments."""
    varlist, suboptions = with_suboptions(option, "LAGstruct() ENDogenous")
    terms = command.variables.terms(varlist)
    first = 2 if option.name == "endogenous" or "endogenous" in suboptions else 1
    lags = 0
    last = None
    if (structure := suboptions.one("lagstruct")) and structure.argument:
        n_lags, n_instruments = structure.argument.cut(",")
        lags = n_lags.integer(0)
        if str(n_instruments) != ".":
            last = first + n_instruments.integer(1) - 1
    # Stata takes maxlags() for the deepest lag, though lagstruct() counts the lags.
    limits = (first, last if maxlags is None else maxlags)
    instrument = GivenInstrument(shifted(terms, [lags]), lags=limits, needs_row=True)
    return shifted(terms, range(lags + 1)), instrument


def xtdpd(command: Command) -> Call:
    """Translate it."""
    options = command.options(_XTDPD)
    response, regressors = command.equation()
    if "dgmmiv" not in options:
        raise command.name.error("xtdpd needs the option dgmmiv().")
    given = options.each("dgmmiv", "lgmmiv", "iv", "div", "liv")
    instruments = [_instrument(command, option) for option in given]
    # Stata drops from div() and liv() what iv() has already.
    in_both = [each for each in instruments if each.eq is None]
    for both in in_both:
        for place, each in enumerate(instruments):
            is_same = each.eq == "level" or (each.eq and each.transform == both.transform)
            if each.lags is None and is_same:
                terms = [term for term in each.terms if term not in both.terms]
                instruments[place] = replace(each, terms=terms)
    gmm = _gmm(command, options, response, regressors, instruments, "xtdpd")
    if gmm.intercept and "hascons" not in options:
        gmm.caveats.append(caveats.TREND)
    return gmm.call(command)


def _instrument(command: Command, option: Option) -> GivenInstrument:
    tables = {"dgmmiv": "Lagrange()", "lgmmiv": "Lag()", "liv": ""}
    varlist, suboptions = with_suboptions(option, tables.get(option.name, "noDIfference"))
    terms = command.variables.terms(varlist)
    if option.name == "dgmmiv":
        lagrange = suboptions.one("lagrange")
        first, last = [*(lagrange.argument.limits() if lagrange else [2]), None][:2]
        return GivenInstrument(terms, "diff", (first, last), needs_row=True)
    if option.name == "lgmmiv":
        lag = suboptions.integer("lag", 0) if "lag" in suboptions else 1
        return GivenInstrument(terms, "level", (lag, lag), diff=True)
    eq = {"div": "diff", "liv": "level"}.get(option.name)
    return GivenInstrument(terms, eq, transform="nodifference" not in suboptions)


def _gmm(
    command: Command,
    options: Options,
    response: Term,
    regressors: list[Term],
    instruments: list[GivenInstrument],
    conventions: str,
) -> GMMCall:
    """Return the call. A constant brings a level equation, even if it is its only instrument."""
    intercept = "noconstant" not in options
    system = intercept or any(each.eq != "diff" for each in instruments)
    fit = covariance(command, options, "gmm")
    fit |= {"steps": 2 if "twostep" in options else 1, "conventions": conventions}
    if system:
        fit["weight"] = "block"
    gmm = GMMCall(response, regressors, system, intercept, fit, instruments)
    if any(each.lags and each.terms != [response] for each in instruments):
        gmm.caveats.append(caveats.INVARIANT_GMM)
    is_differenced = all(each.transform or not each.terms for each in instruments)
    if system and not is_differenced:
        gmm.caveats.append(caveats.UNTRANSFORMED)
    if "fodeviation" in options:
        gmm.options["transform"] = "fod"
        gmm.caveats.append(caveats.not_compared("xtdpd's fodeviation"))
        gmm.caveats += [caveats.LATER_ROWS] if command.subset else []
    elif command.subset or "liv" in options or not is_differenced:
        gmm.options["presample"] = True
    return gmm
