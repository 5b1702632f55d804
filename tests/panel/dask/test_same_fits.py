"""A Dask DataFrame gives the numbers, the summary and the warnings of the same rows in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dynpanel as dp
from dynpanel.panel.dask import table as dask_table
from tests.panel.dask.frames import assert_same_fit, by_entity, by_year, from_frames
from tests.panels import KEYS


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


CASES = {
    "levels, weights and clusters across partitions": (
        dp.SystemGMM,
        "y ~ L.y + x + shift | f + sector",
        {"fit": clustered("region"), "time_effects": True, "weights": "w"},
    ),
    "learnt transforms, undefined rows and two-way clusters": (
        dp.DifferenceGMM,
        "y ~ L.y + center(x) + standardize(z) + log(z + 2)",
        {"fit": clustered(["region", "trade"]), "transform": "fod"},
    ),
    "nonlinear moments, and a partition outside the subset": (
        dp.DifferenceGMM,
        "y ~ L.y + x",
        {"fit": {"steps": "iterated"}, "ahn_schmidt": "iid", "subset": "id > 120"},
    ),
    "absorbed effects": (dp.SystemGMM, "y ~ L.y + x | f", {"time_effects": "sector"}),
    "presample and an untransformed instrument": (
        dp.DifferenceGMM,
        "y ~ L.y + x | | iv(L.z, transform=False)",
        {"fit": {"steps": 1}, "subset": "year > 2002", "presample": True, "time_effects": True},
    ),
    "a collinear term and a dummy for one entity": (
        dp.SystemGMM,
        "y ~ L.y + x + I(2 * x) | I(id == 250)",
        {"collapse": True},
    ),
    "within, with weights that vary": (
        dp.FixedEffects,
        "y ~ x + shift + x:sector + bs(z, knots=[0], lower_bound=-9, upper_bound=9)",
        {"fit": clustered("region"), "time_effects": True, "weights": "by_row"},
    ),
    "bias-corrected": (
        dp.BiasCorrected,
        "y ~ L.y + x",
        {"fit": clustered("region"), "time_effects": True, "weights": "w"},
    ),
    "jackknife": (
        dp.BiasCorrected,
        "y ~ L.y + pred(x)",
        {"method": "jackknife", "time_effects": True, "weights": "w"},
    ),
    "a predetermined regressor": (
        dp.PredeterminedQML,
        "y ~ L.y + pred(x) | | iv(z)",
        {"fit": clustered("region"), "time_effects": True, "weights": "w"},
    ),
    "a predetermined regressor in the first stage": (
        dp.TwoStage,
        "y ~ L.y + pred(x) | f",
        {"first_stage": "predetermined", "max_lag": 2},
    ),
    "likelihood": (
        dp.FixedEffectsQML,
        "y ~ L.y + x",
        {"fit": clustered("region"), "time_effects": True, "weights": "w"},
    ),
    "two stages": (
        dp.TwoStage,
        "y ~ L.y + x | f + sector",
        {"fit": clustered("region"), "time_effects": True, "weights": "w"},
    ),
    "more instruments than clusters in both stages": (
        dp.TwoStage,
        "y ~ L.y + x | f | gmm(z, lags=(0, 1), stage=2)",
        {"fit": clustered("sector") | {"second_steps": 2}, "first_stage": "difference"},
    ),
    "two stages of two steps": (
        dp.TwoStage,
        "y ~ L.y + uncorr(x + z) | corr(f) | iv(w)",
        {"fit": {"second_steps": 2}, "first_stage": "difference"},
    ),
    "a likelihood as the first stage": (
        dp.TwoStage,
        "y ~ L.y + x | f",
        {"first_stage": "qml", "cre": "mundlak"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_estimator_agrees(frame, case):
    estimator, formula, options = CASES[case]
    frame["by_row"] = frame.w * np.where(frame.id < 100, 1, frame.year - 1999)
    assert_same_fit(estimator, formula, frame, by_entity(frame), **options)


@pytest.mark.parametrize(
    ("estimator", "formula", "fit"),
    [
        (dp.TwoStage, "y ~ L.y + x | f + I(id == 250)", clustered("region") | {"second_steps": 2}),
        (dp.DifferenceGMM, "y ~ L.y + x", clustered(["region", "trade"])),
    ],
)
def test_many_clusters_are_brought_into_one_piece_each(frame, monkeypatch, estimator, formula, fit):
    monkeypatch.setattr(dask_table, "MANY_CLUSTERS", 50)
    got, _ = assert_same_fit(estimator, formula, frame, by_entity(frame), fit, subset="region > 3")
    assert got.model.source.pieces.reading.nested == "region"


def test_a_column_that_is_spelt_like_a_term_gets_its_warning(frame):
    frame["L.x"] = frame.z
    got, _ = assert_same_fit(dp.FixedEffects, "y ~ L.x", frame, by_entity(frame))
    assert "the two differ" in " ".join(found.message for found in got.findings)


def test_one_file_a_year_with_text_labels(frame, tmp_path):
    frame["id"] = "firm " + frame.id.astype(str)
    for year, rows in frame.sample(frac=1, random_state=0).groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet", index=False)
    got, wanted = assert_same_fit(dp.SystemGMM, "y ~ L.y + x", frame, dd.read_parquet(tmp_path))
    assert str(got.confidence_set()) == str(wanted.confidence_set())
    assert str(got.diagnose()) == str(wanted.diagnose())
    pd.testing.assert_frame_equal(got.diff_hansen_test(), wanted.diff_hansen_test(), rtol=1e-8)


def test_a_table_that_is_read_again_in_every_pass(frame, monkeypatch):
    monkeypatch.setattr(dask_table, "MOST_VALUES_HELD", 0)
    assert_same_fit(dp.FixedEffects, "y ~ x", frame, by_entity(frame))


def test_one_entity_in_two_partitions_is_found(frame):
    part = (frame.id % 2).where((frame.id != 7) | (frame.year < 2003), 0)
    assert_same_fit(dp.FixedEffects, "y ~ L.x", frame, from_frames(frame.groupby(part)))


def test_whole_entities_are_not_shuffled(frame, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    lazy = from_frames(frame.groupby(frame.id % 3))
    assert_same_fit(dp.FixedEffects, "y ~ L.x", frame, lazy)


def test_one_shuffle_moves_the_columns_that_are_read_and_no_other(frame, monkeypatch):
    shuffle = dd.DataFrame.shuffle
    moved = []

    def spy(table, *args, **options):
        moved.append(list(table.columns))
        return shuffle(table, *args, **options)

    monkeypatch.setattr(dd.DataFrame, "shuffle", spy)
    dp.FixedEffects.from_formula("y ~ x", by_year(frame), **KEYS).fit()
    assert moved == [["id", "year", "x", "y", "__hash__"]]


def test_labels_that_are_integers_in_one_partition_and_floats_in_another(frame):
    early = frame[frame.year < 2003]
    late = frame[frame.year >= 2003].astype({"id": float})
    lazy = dd.from_map(pd.DataFrame.copy, [early, late], enforce_metadata=False)
    got = dp.FixedEffects.from_formula("y ~ L.x", lazy, **KEYS).fit()
    wanted = dp.FixedEffects.from_formula("y ~ L.x", frame, **KEYS).fit()
    pd.testing.assert_series_equal(got.params, wanted.params, rtol=1e-8)


def test_odd_partitions(frame):
    """One has no rows, one no data, one a single entity with a level and a period of its own."""
    frame.loc[frame.id < 20, ["y", "x", "shift"]] = np.nan
    last = frame[frame.id == 299].assign(year=lambda own: own.year + 1, shift="rare")
    frame = pd.concat([frame[frame.id < 299], last])
    frame["shift"] = pd.Categorical(frame["shift"], ["night", "rare", "day", "late"], ordered=True)
    parts = [frame[:0], frame[frame.id < 20], frame[frame.id.between(20, 298)], frame[-len(last) :]]
    lazy = from_frames(enumerate(parts))
    assert_same_fit(dp.FixedEffects, "y ~ x + x:shift", frame, lazy, time_effects=True)


def test_a_column_that_varies_in_one_partition_is_filled_in_none(frame):
    frame.loc[(frame.id == 5) & (frame.year == 2003), "f"] += 1
    got, _ = assert_same_fit(dp.FixedEffects, "y ~ x + f", frame, by_entity(frame))
    assert got.sample.loc["f is missing", "rows"] > 10


@pytest.mark.parametrize("invariant", ["move", "drop"])
def test_a_regressor_that_never_varies_keeps_out_the_entities_that_lack_it(frame, invariant):
    frame.loc[frame.id % 7 == 0, "f"] = np.nan
    lazy = by_entity(frame)
    assert_same_fit(dp.SystemGMM, "y ~ L.y + x + uncorr(f)", frame, lazy, invariant=invariant)


def test_dates_an_index_and_a_series_as_subset(frame):
    frame["year"] = pd.to_datetime(frame.year.astype(str))
    lazy = dd.from_pandas(frame.set_index("id"), npartitions=3)
    got = dp.FixedEffects.from_formula("y ~ L.x", lazy, lazy.z > -1, **KEYS).fit()
    wanted = dp.FixedEffects.from_formula("y ~ L.x", frame, frame.z > -1, **KEYS).fit()
    assert str(got.summary()) == str(wanted.summary())


def test_rows_come_back_lazily_and_saved_results_have_none(frame):
    got, wanted = assert_same_fit(dp.SystemGMM, "y ~ L.y + x", frame, by_year(frame))
    names = ["resid", "fittedvalues", "entity_effects", "resid_transformed", "resid_idiosyncratic"]
    pairs = [(getattr(got, name), getattr(wanted, name)) for name in names]
    pairs.append((got.predict(entity_effects=True), wanted.predict(entity_effects=True)))
    for lazy, series in pairs:
        assert isinstance(lazy, dd.DataFrame)
        computed = lazy.compute().set_index(series.index.names).sort_index()["y"]
        pd.testing.assert_series_equal(computed, series, rtol=1e-8)
    pd.testing.assert_series_equal(got.predict(frame), wanted.predict(frame), rtol=1e-8)
    reopened = pickle.loads(pickle.dumps(got))
    assert str(reopened.summary()) == str(wanted.summary())
    assert reopened.resid is None
    assert got.resid is not None
