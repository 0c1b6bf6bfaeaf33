"""An interaction with a measurement gets a warning, whose advice gives one slope."""

import re

import numpy as np
import pytest

import combatcor as cc

from helpers import close, ignoring, refused, study


@pytest.mark.parametrize("name", ["age", "age (y)"])
def test_the_advice_gives_the_slope_of_least_squares(name):
    adata = study()
    adata.obs[name] = age = 30 + 4 * (adata.obs.groupby("status").cumcount() % 8)
    with ignoring("one sample each"), pytest.warns(cc.AnalysisWarning, match="each of the 8 values") as caught:
        cc.tl.de(adata, "status", interaction=name, batch_key="batch")
    (advice,) = re.findall(r"pass `(covariates=.*\})` in place", " ".join(str(own.message) for own in caught))
    with ignoring("."):
        exec(f"cc.tl.de(adata, method='one_step', {advice})", {"cc": cc, "adata": adata})
    treated = adata.obs["status"] == "treated"
    slopes = np.linalg.lstsq(np.column_stack([np.ones(48), treated, age, treated * age]).astype(float), adata.X)[0][3]
    close(cc.get.de_table(adata).set_index("names")["logfoldchanges"][adata.var_names], slopes)


def test_the_error_for_values_that_one_group_lacks_has_it_too():
    adata = study()
    adata.obs["age"] = adata.obs["age"].round(-1) + (adata.obs["status"] == "treated")
    with refused(adata, r"For one slope.*status\[T.treated\]:age"):
        cc.tl.de(adata, "status", interaction="age")


def test_designed_times_get_no_warning():
    adata = study()
    adata.obs["day"] = adata.obs["dose"].str[1:].astype(int)
    cc.tl.de(adata, "status", interaction="day", batch_key="batch")
    assert cc.get.de_table(adata)["within"].nunique() == 6
