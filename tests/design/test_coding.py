"""A coefficient knows what it is made of, so that no name of a column can be mistaken for another's."""

from dataclasses import replace

import numpy as np
import pytest

import combatcor as cc
from combatcor._design.design import build_design
from combatcor._store.coefficients import makeup_entry, with_makeup

from helpers import by_gene, close, corrected, round_trip, run, study


@pytest.mark.parametrize("name", ["status[T.treated]", "status[treated]", "status[control]"])
def test_a_covariate_may_be_named_like_a_coefficient(name, tmp_path):
    plain, odd = study(), study()
    odd.obs = odd.obs.rename(columns={"age": name})
    for adata, covariate in ((plain, "age"), (odd, name)):
        cc.tl.de(adata, "status", batch_key="batch", covariates=[covariate], method="one_step")
        corrected(adata, ["status", covariate])
    close(by_gene(odd, "de")["scores"], by_gene(plain, "de")["scores"])
    odd = round_trip(odd, tmp_path, "h5ad")
    close(run(odd)["scores"], run(plain)["scores"])


def test_a_transform_depends_on_its_own_columns_and_not_on_words_in_it():
    fitted = study()
    fitted.obs["np"] = np.arange(fitted.n_obs) / 7
    new = fitted.copy()
    del new.obs["np"]
    corrected(fitted, "~ status + np + np.log(age)", function=cc.pp.remove_batch_effect)
    cc.pp.apply_correction(new, fitted)
    close(new.obsm["combat_cor_design"][:, -1], fitted.obsm["combat_cor_design"][:, -1])


@pytest.mark.parametrize(
    "formula", ["~ status * dose * age", "~ status:dose", "~ bs(age, df=4) * status + I(age * weight)"]
)
def test_records_with_names_alone_give_the_same_coefficients(formula):
    design = build_design(study(), formula)
    bare = [replace(c, parts=(), factors=(), inputs=()) for c in design.coefficients]
    assert with_makeup(bare, None, design.sources) == design.coefficients
    assert with_makeup(bare, makeup_entry(design.coefficients), design.sources) == design.coefficients
