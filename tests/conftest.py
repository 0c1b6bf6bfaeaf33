import gc

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all the modules and tests
    threadpool_limits(1, "blas")  # its idle threads spin on the core that another worker needs


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
