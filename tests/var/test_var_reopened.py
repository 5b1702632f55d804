"""What the first version's panel VAR had and saved."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose

import dynpanel as dp
from dynpanel.qml.results import LikelihoodResults
from tests.var.old_fits import CASES, FOLDER, fit, returned

NOT_IN_COMPLETION = {"default_model_infos", "initialize", "t_test_pairwise"}


def reopened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", CASES)
def test_results_have_their_members_and_their_numbers(name):
    old, new = reopened(name), fit(name)
    members = json.loads((FOLDER / "members.json").read_text())[name].split()
    for res in (old, new):
        assert [m for m in members if not hasattr(res, m)] == []
        assert set(members) - set(dir(res)) <= NOT_IN_COMPLETION
    assert_allclose(old.irf(2).stderr(orth=True), new.irf(2).stderr(orth=True), 1e-5, 1e-12)
    assert_allclose(old.model.fit().params, old.params, rtol=1e-6)
    assert isinstance(new, dp.GMMResults) == (name == "gmm")
    assert isinstance(new, dp.TwoStageResults) == (name == "two_stage")
    text = str(old.summary())
    old.remove_data()
    assert str(pickle.loads(pickle.dumps(old)).summary()) == text


def test_impulse_responses_and_lag_orders_open():
    old, new = reopened("returned"), returned()
    assert_allclose(old[0].summary_frame(orth=True), new[0].summary_frame(orth=True), 1e-6, 1e-12)
    for before, now in zip(old[1:], new[1:], strict=True):  # a new fit may add its warnings
        lines = str(now.summary()).splitlines()
        kept = [line for line in lines if not line.startswith("Warning:")]
        assert str(before.summary()).splitlines() == kept


@pytest.mark.parametrize(
    ("name", "inner"),
    [("likelihood", LikelihoodResults), ("gmm", dp.GMMResults), ("two_stage", dp.TwoStageResults)],
)
def test_no_member_of_a_family_is_hidden_by_the_common_one(name, inner):
    """The family's members are reached only if the results do not have them from elsewhere."""
    kind = type(reopened(name))
    own = {m for m in vars(inner) if not m.startswith("_") and hasattr(dp.PanelResults, m)}
    assert [m for m in own if getattr(kind, m) is getattr(dp.PanelResults, m)] == []


def test_saving_does_not_fit_again(monkeypatch):
    res = dp.PanelVAR(fit("likelihood").model.source).fit()
    expected = res.model.fit().stationarity_test().statistic
    with monkeypatch.context() as patch:
        patch.delattr("dynpanel.var.estimate.fit_likelihood")
        patch.delattr("dynpanel.var.stationarity.fit_likelihood")
        saved = pickle.dumps(res)
    assert_allclose(pickle.loads(saved).stationarity_test().statistic, expected)
