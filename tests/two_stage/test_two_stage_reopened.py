"""Two-stage results of the first saved format."""

import pickle

from numpy.testing import assert_allclose

from tests.two_stage.old_fits import FOLDER, model


def reopened(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_a_second_step_is_bootstrapped_in_the_form_it_was_fitted_in():
    old = reopened("two_steps")
    same = model().fit(second_steps=2, second_corrected=False)
    assert_allclose([old.params, old.bse], [same.params, same.bse])
    assert_allclose(*(res.bootstrap(3, seed=0, progress=False).draws for res in (old, same)))
    assert "Windmeijer" not in str(old.summary())


def test_another_packages_first_stage_opens_and_parts_with_its_data():
    old = reopened("outside")
    same = model(outside=True).fit()
    assert_allclose(old.first_stage.cov_params(), same.first_stage.cov_params())
    assert_allclose(old.model.fit().bse, same.bse)
    old.remove_data()
    again = pickle.loads(pickle.dumps(old))
    assert again.first_stage.influence_function is None
    assert str(again.summary()) == str(same.summary())
