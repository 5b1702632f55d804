"""The commands that name no instruments: the static ones, the likelihoods, xtdpdbc and pvar."""

from typing import Any

from dynpanel.panel.read.table import named_in
from dynpanel.stata import caveats
from dynpanel.stata.call import Call, covariance, formula, marked, response_lags
from dynpanel.stata.changed import Changed
from dynpanel.stata.command import Command
from dynpanel.stata.gmm import GivenInstrument, written
from dynpanel.stata.options import SEARCH, unsupported
from dynpanel.stata.variables import shifted, summed

_XTDPDQML = "fe re vce() noCONStant MLParams First neq() STOreinit() INITVal() CONCentration"
_XTDPDML = (
    "inv() PREdetermined() YLAGs() errorinv vce() fiml tfix evars STAYWide TItle() DETAILs gof "
    "SHOWcmd tsoff DECimals() STOre() SKIPCFAtransform SKIPCONDitional ALTSTart LAVaan() MPlus()"
)
_PVAR = "LAgs() EXog() fod fd td INSTLags() GMMStyle vce() overid NOPrint"


def xtreg(command: Command) -> Call:
    """Translate ``xtreg, fe``."""
    options = command.options("fe re be mle pa vce() Robust CLuster() i() nonest")
    if options.which("fe", "re", "be", "mle", "pa", default="re") != "fe":
        raise command.name.error("Of xtreg's models, only that of the option fe is supported.")
    response, regressors = command.equation()
    weights, is_sampling = command.weights()
    fit = covariance(command, options, "conventional")
    if is_sampling and fit.get("cov_type") == "nonrobust":
        fit = {}
    model_options: dict[str, Any] = {"invariant": "drop"}
    if weights:
        model_options["weights"] = weights
    if entity := options.one("i"):
        model_options["entity"] = command.variables.column(entity.argument)
    text = formula(response, summed(regressors))
    return Call("FixedEffects", text, model_options, fit | {"small": True})


def xthtaylor(command: Command) -> Call:
    """Translate it. Like Stata, the model finds out which regressors never vary."""
    options = command.options("Endog() CONStant() Varying() AMacurdy noCONStant Small vce()")
    response, regressors = command.equation()
    correlated = command.listed(options, "endog")
    if not correlated or not set(correlated) <= set(regressors):
        raise command.name.error("xthtaylor needs the option endog(), with some of the regressors.")
    uncorrelated = marked("uncorr", [term for term in regressors if term not in correlated])
    intercept = "noconstant" not in options
    text = formula(response, uncorrelated, summed(correlated), intercept=intercept)
    model_options = {"invariant": "move"} | ({"method": "am"} if "amacurdy" in options else {})
    fit = covariance(command, options, "conventional")
    if "small" in options or fit.get("cov_type") != "nonrobust":
        fit["small"] = True
    return Call("HausmanTaylor", text, model_options, fit, [caveats.not_compared("xthtaylor")])


def xtdpdqml(command: Command) -> Call:
    """Translate it, for fixed or random effects."""
    options = command.options(f"{_XTDPDQML} {SEARCH}")
    response, regressors = command.equation()
    lag = summed(response_lags(response, options))
    text = "In an unbalanced panel, xtdpdqml drops the entities with gaps, and projects the first "
    text += "period on only as many leads as the shortest entity has. Our estimates then differ."
    found = [caveats.not_compared("xtdpdqml"), caveats.differs(text, caveats.is_unbalanced)]
    fit = covariance(command, options, "oim")
    if options.which("fe", "re", default="fe") == "fe":
        text = formula(response, lag, summed(regressors))
        return Call("FixedEffectsQML", text, {"invariant": "drop"}, fit, found)
    intercept = "noconstant" not in options
    text = formula(response, lag, marked("uncorr", regressors), intercept=intercept)
    return Call("RandomEffectsQML", text, {"invariant": "move"}, fit, found)


def xtdpdbc(command: Command) -> Call:
    """Translate its model of fixed effects."""
    options = command.options(f"fe LAgs() TEffects vce() noCONStant ONEstep CONCentration {SEARCH}")
    response, regressors = command.equation()
    text = "xtdpdbc drops the entities that have gaps. We keep them, so the estimates then differ."
    found = [caveats.not_compared("xtdpdbc"), caveats.differs(text, caveats.has_gaps)]
    fit = covariance(command, options, "conventional")
    if fit.get("cov_type") == "nonrobust":
        fit = {}
        text = "The standard errors are those of vce(robust): we have no conventional ones here."
        found.append(caveats.differs(text))
    model_options: dict[str, Any] = {"invariant": "drop"}
    if "teffects" in options:
        model_options["time_effects"] = True
    text = formula(response, summed(response_lags(response, options) + regressors))
    return Call("BiasCorrected", text, model_options, fit, found)


def xtdpdml(command: Command) -> Call:
    """Translate it. The coefficients of the time-invariant regressors come from a second stage."""
    options = command.options(f"{_XTDPDML} {SEARCH}")
    response, exogenous = command.equation()
    ylags = options.one("ylags")
    lags = [lag for lag in ylags.argument.numbers() if lag] if ylags else [1]
    predetermined = marked("pred", command.listed(options, "predetermined"))
    text = formula(response, summed(shifted([response], lags) + exogenous), predetermined)
    unbalanced = "In an unbalanced panel, xtdpdml drops the incomplete entities or takes them in "
    unbalanced += "by fiml. We use the rows that they have, so the estimates then differ."
    found = [caveats.differs(unbalanced, caveats.is_unbalanced)]
    model_options: dict[str, Any] = {"time_effects": True}
    model_options["period_variances"] = "errorinv" not in options
    fit = covariance(command, options, "oim")
    if not (invariant := command.listed(options, "inv")):
        return Call("PredeterminedQML", text, model_options, fit, found)
    errors = "The standard errors of the variables in inv() are robust ones from a second stage."
    found.append(caveats.differs(errors))
    model_options["first_stage"] = "predetermined"
    return Call("TwoStage", f"{text} | {summed(invariant)}", model_options, fit, found)


def pvar(command: Command) -> Call:
    """Translate it. Its instruments are levels, with one column for each lag."""
    options = command.options(_PVAR)
    responses = command.variables.terms(command.varlist)
    exogenous = command.listed(options, "exog")
    if exogenous or named_in(command.subset or "", [term[0].name for term in responses]):
        options.refuse({"td": "With exog() or a response in if, subtract the means beforehand."})
    order = options.integer("lags") or 1
    is_forward = options.which("fod", "fd", default="fod") == "fod"
    first = 1 if is_forward else order + 1
    instlags = options.one("instlags")
    lags = instlags.argument.numbers() if instlags else list(range(first, first + order))
    later = int(is_forward)  # we date a forward deviation one period later
    lags = [lag + later for lag in lags]
    if "gmmstyle" not in options:
        instruments = [GivenInstrument(shifted(responses, lags), transform=False)]
    elif lags == list(range(lags[0], lags[-1] + 1)):
        instruments = [GivenInstrument(responses, lags=(lags[0], lags[-1]), collapse=True)]
    else:
        raise unsupported(command.option_text, "With gmmstyle, the lags must be consecutive.")
    instruments.append(GivenInstrument(shifted(exogenous, [later]), transform=False))
    regressors = shifted(responses, range(1, order + 1)) + exogenous
    text = f"{summed(responses)} ~ {summed(regressors)} | {written(instruments, system=False)}"

    model_options: dict[str, Any] = {"method": "difference", "auto_instruments": False}
    found = [caveats.not_compared("pvar")]
    if is_forward:
        model_options["transform"] = "fod"
        found += [caveats.LATER_ROWS] if command.subset else []
    elif command.subset:
        found.append(caveats.EARLIER_ROWS)
    fit = covariance(command, options, "UNadjusted")
    if not fit:
        fit = {"cov_type": "nonrobust"}
        robust = "These standard errors are robust to heteroskedasticity, but with more "
        robust += (
            "instruments than regressors pvar's vce(robust) takes the second step's residuals."
        )
        found.append(caveats.differs(robust))
    call = Call("PanelVAR", text, model_options, fit | {"conventions": "pvar"}, found)
    if "td" in options:
        text = "In an unbalanced panel, td takes the means of each lag afresh. We lag the demeaned "
        text += "columns, so the estimates then differ."
        found.append(caveats.differs(text, caveats.is_unbalanced))
        call.changed = Changed(command, responses, sums=False)
    return call
