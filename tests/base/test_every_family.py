"""What all results can do: fresh, reopened, and without their data."""

import copy
import io
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

import dynpanel as dp
from tests.families import CASES, family

pytestmark = pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")


def reopened(res):
    return pickle.loads(pickle.dumps(res))


def stripped(res):
    res = copy.deepcopy(res)
    res.remove_data()
    return res


def test_the_cases_cover_every_estimator():
    estimators = {name for name in dp.__all__ if hasattr(getattr(dp, name), "from_formula")}
    assert estimators == {model for model, _, _ in CASES.values()}


def test_results_are_statsmodels_results(res):
    assert isinstance(res, LikelihoodModelResults) and isinstance(res.model, Model)
    assert res.model.data.param_names == list(res.params.index)
    assert len(res.model.endog) == len(res.model.exog) == len(res.resid)
    assert_allclose(res.model.predict(res.params), res.fittedvalues, atol=1e-10)


def test_linear_tests_follow_their_formulas(res):
    (a, b), cov = res._record.slopes[:2], res.cov_params()
    gap = res.params[[a, b]].to_numpy() - [1, 0]
    wald = gap @ np.linalg.solve(cov.loc[[a, b], [a, b]], gap)
    assert_allclose(res.wald_test(f"{a} = 1, {b} = 0").statistic, wald)
    assert_allclose(res.f_test(f"{a} = 1, {b} = 0").fvalue, wald / 2)
    assert_allclose(res.t_test(f"{a} = 1").tvalue, gap[0] / res.bse[a])
    assert_allclose(res.t_test(np.eye(len(cov))).conf_int(0.1), res.conf_int(0.1))
    assert_allclose(res.pvalues, 2 * stats.norm.sf(res.tvalues.abs()))
    assert res.wald_test_terms().table["df_constraint"].sum() == len(cov)


def test_every_inherited_member_works_or_refuses(res):
    eye = np.eye(len(res.params))
    arguments = {"t_test": [eye[0]], "f_test": [eye[0]], "wald_test": [eye[0]]}
    arguments |= {"t_test_pairwise": ["x"], "initialize": [res.model, res.params]}
    file, refused = io.BytesIO(), set()
    res.save(file)
    arguments |= {"save": [io.BytesIO()], "load": [io.BytesIO(file.getvalue())]}
    for name in dir(LikelihoodModelResults):
        if name.startswith("_") or (name == "llf" and not hasattr(res, "llf")):
            continue
        member = getattr(copy.copy(res), name)
        try:
            if callable(member):
                member(*arguments.get(name, []))
        except dp.DynpanelError:
            refused.add(name)
    assert refused == {"t_test_pairwise", "initialize"}


def test_the_summary_fits_80_columns_and_has_every_format(res):
    summary = res.summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    for text in (summary.as_text(), summary._repr_html_(), summary.as_latex(), summary.as_csv()):
        assert f"{res.params.iloc[-1]:.4f}".lstrip("-") in text


def test_residuals_add_up(res, data):
    names = np.atleast_1d(res.model.endog_names)
    observed = data.set_index(["id", "year"]).loc[res.resid.index, names].squeeze(axis=1)
    assert res.resid.index.names == ["id", "year"]
    assert_allclose(res.resid + res.fittedvalues, observed, atol=1e-10)
    assert_allclose(res.entity_effects, res.resid.groupby("id").mean(), atol=1e-10)
    inside = res.predict(entity_effects=True) + res.resid_idiosyncratic
    assert_allclose(inside, observed, atol=1e-10)


@pytest.mark.parametrize("effects", [False, True])
def test_predicting_the_fits_own_data_gives_the_fitted_values(res, data, effects):
    shuffled = data.query("year < 2006").sample(frac=1, random_state=0).set_index(["id", "year"])
    found = res.predict(shuffled, entity_effects=effects)
    assert found.index.equals(shuffled.index)
    expected = res.predict(entity_effects=effects)
    assert_allclose(found.dropna().sort_index(), expected, atol=1e-10)


def without_data(res):
    slope, regressor = res._record.slopes[-1], res.long_run().params.index[0].rpartition(":")[2]
    return {
        "summary": str(res.summary()),
        "long run": repr(res.long_run()),
        "nonlinear": repr(res.nonlinear_test(f"exp({slope}) = 1")),
        "response": res.response_to(regressor).to_string(),
        "terms": str(res.wald_test_terms()),
        "compare": dp.compare([res]).as_latex(),
        "summary_col": str(summary_col([res], stars=True)),
    }


def test_what_needs_no_data_outlives_them(res, data):
    expected, new = without_data(res), data.query("year < 2006 and id < 5")
    for twin in (reopened(res), reopened(stripped(res))):
        assert without_data(twin) == expected
        assert twin.predict(new).equals(res.predict(new))


def test_estimates_are_plotted_without_the_data(res):
    bare, (_, (left, right)) = stripped(res), plt.subplots(1, 2)
    bare.plot_coefficients(ax=left)
    bare.plot_response("x", ax=right)
    assert [label.get_text() for label in left.get_yticklabels()] == res._record.slopes
    assert len(right.collections) == len(res._record.responses)


def test_what_needs_data_refuses_without_them(res):
    bare = stripped(res)
    assert bare.resid is bare.resid_idiosyncratic is bare.influence_function is None
    for action in (bare.predict, bare.plot_gaps, lambda: dp.hausman_test(res, bare)):
        with pytest.raises(dp.DynpanelError, match="remove_data"):
            action()
    with pytest.raises(dp.DynpanelError):
        bare.forecast()
    assert res.resid is not None


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("factor")])
def test_the_first_forecast_is_the_prediction_with_effects(name, data):
    res = family(name)
    table = res.forecast()
    assert_frame_equal(reopened(res).forecast(), table)
    if "time" in {column.label for column in res._record.columns}:
        data = data[data["year"] > 2004].assign(year=data["year"] - 1)  # the latest time effect
    expected = res.predict(data, entity_effects=True)[data["year"] == data["year"].max()]
    mean = table.xs("mean", axis=1, level=1) if expected.ndim == 2 else table["mean"]
    assert_allclose(mean, expected, atol=1e-10)
    assert list(table.index) == [(i, 2006) for i in range(120)]


def test_a_fit_does_not_differ_from_itself(res):
    assert dp.hausman_test(res, reopened(res)).reason == "the two fits do not differ"


def test_all_families_share_one_table():
    fits = {name: family(name) for name in CASES}
    frame = dp.compare(fits).as_frame()
    for name, res in fits.items():
        shown = frame[name].xs("std_err", level=1).dropna().astype(float)
        assert_allclose(shown, res.bse[shown.index])
        assert set(res._record.slopes) <= set(shown.index)
        assert frame[name].xs("statistic", level=1).count() == sum(
            not t.reason for t in res._summary_tests()
        )


def test_maketables_reads_all_families():
    maketables = pytest.importorskip("maketables")
    fits = [family(name) for name in CASES]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = maketables.ETable(fits, coef_fmt="b:.5f", model_stats=["N"]).df
    for res, (_, column) in zip(fits, table.items(), strict=True):
        cells = " ".join(pd.Series(column).astype(str))
        assert all(f"{b:.5f}" in cells for b in res.params) and str(res.nobs) in cells


def test_the_hausman_test_and_tables_know_of_the_instruments(res):
    stages = [res, res.first_stage] if hasattr(res, "first_stage") else [res]
    expected = sum(stage.hansen_test().df for stage in stages if hasattr(stage, "hansen_test"))
    assert res._state.restrictions(res._record.names).count == expected
    assert res._report().n_instruments == getattr(stages[-1], "n_instruments", None)
    assert res._report().llf == getattr(stages[-1], "llf", None)
