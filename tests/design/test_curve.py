"""Time courses."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import combatcor as cc

from helpers import close, from_files, ignoring, refused, round_trip, table

HOURS = np.array([0, 1, 2, 4, 8, 12, 18, 24])


def course(noise=0.3, n_genes=200):
    """Ten patients in two arms, of whom some drop out. Genes 0 to 9 have a bump in both arms, 10 to 19 on the drug."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"patient": np.repeat(np.arange(10), 8), "hours": np.tile(HOURS, 10)})
    obs = obs[(obs["patient"] > 2) | (obs["hours"] < 8)].rename(index="s{}".format)
    obs["arm"], obs["run"] = np.where(obs["patient"] % 2, "drug", "control"), rng.choice(["r1", "r2"], len(obs))
    bump = 2 * np.sin(obs[["hours"]].to_numpy() / 24 * np.pi)
    values = 8 + rng.normal(size=(10, n_genes))[obs["patient"]] + rng.normal(0, noise, (len(obs), n_genes))
    values += np.outer(obs["run"] == "r2", rng.normal(size=n_genes))
    values[:, :10] += bump
    values[:, 10:20] += bump * (obs[["arm"]] == "drug").to_numpy()
    return ad.AnnData(values, obs=obs.assign(patient="p" + obs["patient"].astype(str)))


@pytest.mark.parametrize(
    ("case", "groupby", "options"),
    [
        ("age", "age", {"spline": 3}),
        ("day", "day", {"spline": 3}),
        ("by sex", "age", {"spline": 2, "interaction": "sex"}),
    ],
)
def test_agrees_with_limma(case, groupby, options):
    adata = from_files("r/limma_complete.csv")
    adata.obs["sex"], adata.obs["day"] = ["F", "M"] * 9, [0, 1, 0, 2, 0, 0, 7, 0, 14, 0, 0, 28, 0, 2, 0, 7, 0, 28]
    with ignoring("levels of 'sex' cover different ranges"):
        cc.tl.de(adata, groupby, method="one_step", moderate=True, batch_key="batch", **options)
    found = cc.get.de_table(adata)
    found = found.assign(within=found.get("within", "")).set_index(["within", "names"])
    expected = table("r/spline_expected.csv", index_col=None, keep_default_na=False).query("case == @case")
    expected = expected.set_index(["within", "names"])
    assert len(found) == len(expected)
    close(found.loc[expected.index, ["scores", "pvals"]], expected[["F", "P.Value"]], 1e-8, atol=0)


def test_curves_of_subjects_in_two_arms(tmp_path):
    adata = course()
    cc.tl.de(adata, "hours", spline=3, interaction="arm", subject_key="patient", batch_key="run")
    adata = round_trip(adata, tmp_path, "h5ad")
    first = cc.get.de_table(adata)
    called = first.query("pvals < 1e-4").groupby("within", observed=True)["names"].agg(lambda own: set(map(int, own)))
    assert called.to_dict() == {"control": set(range(10)), "drug": set(range(20)), "drug - control": set(range(10, 20))}
    text = cc.report.methods(adata)
    assert (
        "any change along hours (a natural cubic spline of 3 degrees of freedom, with knots at 0, 2, 8 and 24)" in text
    )
    cc.report.write(adata, tmp_path / "report.html")
    assert "Any change along hours (drug - control)" in (tmp_path / "report.html").read_text(encoding="utf-8")
    eval(adata.uns["de"]["call"])
    close(cc.get.de_table(adata)["pvals"], first["pvals"])


def test_the_unit_and_the_origin_of_time_do_not_matter():
    adata = course()
    adata.obs["seconds"] = 1.7e9 + 3600 * adata.obs["hours"]
    options = {"spline": 3, "subject_key": "patient", "batch_key": "run", "copy": True}
    found = [cc.get.de_table(cc.tl.de(adata, name, **options))["pvals"] for name in ("hours", "seconds")]
    close(*found, 1e-6, atol=0)


def test_the_plot_draws_each_arms_curve_despite_drop_outs():
    adata = course(noise=0.05)
    adata.X[:, 10] = 5 + 2 * np.sin(adata.obs["hours"] / 24 * np.pi) * (adata.obs["arm"] == "drug")
    adata.X[:, 10] += np.random.default_rng(0).normal(0, 0.01, adata.n_obs) + 4 * adata.obs["patient"].isin(
        ["p0", "p1"]
    )
    adata.X[-1, 10] = np.nan
    cc.tl.de(adata, "hours", spline=4, interaction="arm", subject_key="patient")
    (panel,) = cc.pl.gene(adata, "10")
    (_, control), (hours, drug) = (line.get_data() for line in panel.lines if len(line.get_xdata()) > len(HOURS))
    pyplot.close("all")
    assert (hours[0], hours[-1]) == (0, 24)
    # Plain least squares would fall by a whole unit, when the high patients leave.
    close(control - control[0], np.zeros(len(hours)), atol=0.15)
    close(drug - drug[0], 2 * np.sin(hours / 24 * np.pi), atol=0.15)


def test_each_cell_type_gets_a_curve_or_a_reason():
    cells = cc.datasets.simulate_cells([[6, 6]], n_genes=100, n_cell_types=2, n_cells=60, cell_range=1)
    cells.obs["day"] = cells.obs["sample"].cat.codes % 4
    keep = (cells.obs["cell_type"] == "type1") | (cells.obs["day"] < 3)
    with pytest.warns(UserWarning, match="'type2'.*needs 4 different values"), ignoring("alike"):
        cc.tl.pseudobulk_de(cells, "day", spline=3, sample_key="sample", cell_type_key="cell_type", mask_obs=keep)
    assert set(cc.get.de_table(cells)["cell_type"]) == {"type1"}


@pytest.mark.parametrize(
    ("groupby", "options", "message"),
    [
        ("hours", {"spline": 8}, "needs 9 different values.*there are 8. Use `spline=7`"),
        ("hours", {"spline": True}, "whole number from 2"),
        ("hours", {"spline": 2.5}, "whole number from 2"),
        ("arm", {"spline": 3}, "must hold numbers"),
        (None, {"spline": 3, "contrast": [1]}, "needs `groupby`"),
        ("hours", {"spline": 3, "reference": 0}, "no levels to compare"),
        ("hours", {"spline": 3, "min_lfc": 1}, "`spline` gives an F-test"),
        ("hours", {"spline": 3, "method": "pb_t"}, "Leave out `spline`"),
        ("hours", {"spline": 3, "covariates": "~ np.log1p(hours)"}, "in another form"),
        ("hours", {"spline": 3, "covariates": "~ C(hours)"}, "must hold numbers|in another form"),
        ("hours", {"spline": 4, "interaction": "patient"}, "a curve needs 5 values of 'hours'"),
    ],
)
def test_refusals(groupby, options, message):
    with refused(adata := course(), message):
        cc.tl.de(adata, groupby, **options)


def test_an_arm_that_ends_early_is_named():
    adata = course()
    early = (adata.obs["arm"] == "control") | (adata.obs["hours"] <= 8)
    with pytest.warns(
        cc.AnalysisWarning, match="'drug' has only 0 to 8, of 0 to 24.*all share, 0 to 8, with `mask_obs`"
    ):
        cc.tl.de(adata, "hours", spline=2, interaction="arm", subject_key="patient", batch_key="run", mask_obs=early)


def test_times_with_units_are_shown():
    adata = course()
    adata.obs["label"] = (adata.obs["hours"].astype(str) + "h").astype("category")
    with refused(adata, "must hold numbers, but has '0h'.*Write plain numbers"):
        cc.tl.de(adata, "label", spline=2)
