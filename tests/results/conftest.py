import matplotlib.pyplot as plt
import pytest

from tests.results import families


@pytest.fixture(params=families.CASES)
def res(request):
    return families.family(request.param)


@pytest.fixture
def data():
    return families.panel()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
