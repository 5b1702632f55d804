import copy
import io
import json
import pickle
from fractions import Fraction
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.iolib.summary2 import summary_col

import dynpanel as dp
from dynpanel.saving import file as saving
from dynpanel.saving import format2
from dynpanel.saving.plain import Held, Stored
from tests.panels import KEYS, simulate
from tests.saved import old_rules
from tests.saved.cases import CASES, FOLDER, fit, new_data, numbers


@pytest.fixture(scope="module", params=CASES)
def res(request):
    return fit(request.param)


def reopened(results):
    return pickle.loads(pickle.dumps(results))


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("v*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_results_of_every_format_open_whole(path):
    loaded = dp.PanelResults.load(path)
    found = numbers(loaded)
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[name], expected, rtol=1e-9, atol=1e-12, err_msg=name)
    assert "Observations" in str(loaded.summary())
    assert isinstance(loaded.model, getattr(dp, CASES[path.stem][0]))


@pytest.mark.parametrize("name", old_rules.CASES)
def test_results_keep_the_rules_that_they_were_fitted_under(name):
    expected = json.loads((old_rules.FOLDER / f"{name}.json").read_text())
    loaded = dp.PanelResults.load(old_rules.FOLDER / f"{name}.pickle")
    for results in (loaded, reopened(loaded)):
        found = old_rules.recomputed(results)
        assert found["formula"] == expected["formula"]
        assert_allclose(found["numbers"], expected["numbers"], rtol=1e-7)
    assert not np.isclose(old_rules.fit(name).params["L.y"], loaded.params["L.y"])


def test_the_latest_fixtures_have_each_family():
    latest = max(FOLDER.glob("v*"))
    assert {p.stem for p in latest.glob("*.pickle")} == set(CASES)


def test_a_step_changes_records_and_kept_values(monkeypatch):
    def renamed(fields):
        return Stored("Finding", {"topic": fields["name"], "status": "ok", "finding": "Renamed."})

    def moved(old):
        old.kept["moved"] = old.kept.pop("ar2")

    monkeypatch.setitem(format2.RECORD_STEPS, "HypothesisTest", renamed)
    monkeypatch.setattr(format2, "RESULTS_STEPS", [*format2.RESULTS_STEPS, moved])
    monkeypatch.setattr(dp, "from_saved", lambda saved: saving.read(saved, Held))
    kept = pickle.loads((FOLDER / "v2" / "system.pickle").read_bytes()).kept
    assert kept["moved"] == dp.Finding("Arellano-Bond AR(2) test", "ok", "Renamed.")


@pytest.mark.parametrize("again", [reopened, copy.deepcopy, copy.copy])
def test_a_copy_is_the_same(res, again):
    twin = again(again(res))
    assert type(twin) is type(res)
    assert str(twin.summary()) == str(res.summary())
    assert numbers(twin) == numbers(res)
    assert_frame_equal(pd.DataFrame(twin.resid), pd.DataFrame(res.resid))


def test_a_file_names_one_function_and_no_class(res):
    asked = []

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            asked.append((module, name))
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(res))).load()
    assert asked == [("dynpanel", "from_saved")]


@pytest.mark.filterwarnings("ignore::dynpanel.DynpanelWarning")
def test_the_reopened_model_fits_the_same(res):
    if res.cov_type == "robust":
        assert_allclose(reopened(res).model.fit(**res._record.fit_options).bse, res.bse, rtol=1e-8)
    else:
        assert_allclose(reopened(res).model.fit(steps=1).params, res.model.fit(steps=1).params)


def test_remove_data_keeps_the_table(res):
    bare = copy.deepcopy(res)
    bare.remove_data()
    assert res.resid is not None
    for results in (bare, reopened(bare)):
        assert results.resid is None and results.influence_function is None
        assert str(results.summary()) == str(res.summary())
        assert_allclose(results.predict(new_data()), res.predict(new_data()))
        assert res.params.index[-1] in str(summary_col([results]))
        with pytest.raises(dp.DynpanelError, match="remove_data"):
            results.predict()


@pytest.mark.parametrize("model", ["SystemGMM", "TwoStage"])
def test_without_data_the_size_does_not_grow_with_the_entities(model, tmp_path):
    sizes = []
    for n in (100, 2000):
        fitted = getattr(dp, model).from_formula("y ~ L.y + x | f", simulate(n), **KEYS).fit()
        fitted.save(tmp_path / "fit.pickle", remove_data=True)
        sizes.append((tmp_path / "fit.pickle").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_a_local_function_is_not_needed_to_reopen():
    def original():
        def squash(values):
            return np.tanh(values)

        k = 2  # noqa: F841 (the formula reads it)
        return dp.SystemGMM.from_formula("y ~ L.y + squash(x / k)", simulate(), **KEYS).fit()

    res = original()
    loaded = reopened(res)
    assert str(loaded.summary()) == str(res.summary())
    assert repr(loaded.diagnose()) == repr(res.diagnose())
    assert_series_equal(loaded.resid, res.resid)
    with pytest.raises(dp.FormulaError, match="squash"):
        loaded.predict(new_data())
    assert_series_equal(
        loaded.predict(new_data(), eval_env={"squash": np.tanh}), res.predict(new_data())
    )


TIMES = {
    "text": lambda t: t.astype(str),
    "years": lambda t: pd.PeriodIndex(t.astype(str), freq="Y"),
    "quarters": lambda t: [pd.Period("2001Q1") + int(k) for k in t - 2000],
    "dates": lambda t: pd.to_datetime(t.astype(str) + "-12-31"),
    "days": lambda t: pd.to_datetime(t.astype(str) + "-12-31").dt.date,
    "waves": lambda t: pd.Categorical.from_codes(t - 2000, list("fedcba"), ordered=True),
}


@pytest.mark.parametrize("time", TIMES)
def test_any_labels_survive(time):
    data = simulate(60, missing=0.1)
    data = data.assign(
        year=TIMES[time](data["year"]),
        country=pd.Categorical(data["id"] % 3),
        name="firm " + (data["id"] // 3).astype(str),
        size=pd.cut(data["f"], 3),
        flag=data["x"] > 0,
    )
    res = dp.SystemGMM.from_formula(
        "y ~ L.y + flag | size", data, data["id"] > 3, entity=["country", "name"], time="year",
        time_effects=True, collapse=True,
    ).fit()  # fmt: skip
    loaded = reopened(res)
    assert loaded.resid.index.tolist() == res.resid.index.tolist()
    assert_series_equal(loaded.model.fit().params, res.params)
    assert_series_equal(loaded.predict(data, entity_effects=False), res.predict(data))


def test_unusual_entity_labels_are_saved_or_refused():
    data = simulate(40)

    def fitted(label):
        labelled = data.assign(id=[label(i) for i in data["id"]])
        return dp.FixedEffects.from_formula("y ~ x", labelled, **KEYS).fit()

    res = fitted(lambda i: UUID(int=i))
    assert_series_equal(reopened(res).entity_effects, res.entity_effects)
    with pytest.raises(dp.DynpanelError, match="cannot be saved, being a Fraction"):
        pickle.dumps(fitted(lambda i: Fraction(i, 3)))


def test_a_fitted_first_stage_is_saved_too():
    data = simulate()
    first = dp.DifferenceGMM.from_formula("y ~ L.y + x", data, data["id"] > 20, **KEYS).fit()
    res = dp.TwoStage.from_formula("y ~ L.y + x | f", data, first_stage=first, **KEYS).fit()
    assert_series_equal(reopened(res).model.fit().bse, res.bse)
    res.remove_data()
    assert res.first_stage.resid is None and first.resid is not None


def test_formats_are_migrated_in_turn_and_later_ones_refused(monkeypatch):
    saved, version = fit("within").to_saved(), saving.FORMAT_VERSION
    with pytest.raises(dp.DynpanelError, match="Upgrade dynpanel"):
        dp.from_saved(saved | {"format_version": version + 1})
    monkeypatch.setattr(saving, "FORMAT_VERSION", version + 1)
    monkeypatch.setitem(
        saving.MIGRATIONS, version, lambda old: old | {"results_class": saved["results_class"]}
    )
    assert dp.from_saved(saved | {"results_class": "AnOlderName"}).nobs == 300


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
def test_times_keep_their_zone_across_a_change_of_the_clocks(snmesp, zone):
    months = pd.date_range("2020-01-01", periods=8, freq="MS", tz=zone)
    data = snmesp.assign(year=months[snmesp["year"] - snmesp["year"].min()])
    res = dp.FixedEffects.from_formula("n ~ w", data, entity="firm", time="year").fit()
    reopened = pickle.loads(pickle.dumps(res))
    assert_series_equal(reopened.resid, res.resid)
    assert_frame_equal(reopened.forecast(3, "last"), res.forecast(3, "last"))
