import base64
import hashlib
import json
import re
import subprocess
import sys
from html import unescape

import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor._engine.diagnosis.advice import recommend
from combatcor._engine.methods import METHODS
from combatcor.report._references import cited

from helpers import assert_same, close, counts, ignoring, round_trip, study


class Page:
    def __init__(self, adata, folder, **options):
        cc.report.write(adata, folder / "report.html", force=True, **options)
        self.html = (folder / "report.html").read_text(encoding="utf-8")
        self.data = json.loads(re.search(r'application/json">(.*?)</script>', self.html, re.DOTALL)[1])
        self.words = unescape(re.sub(r"<[^>]*>", "", self.html[self.html.index("<main>") : self.html.index("</main>")]))
        self.level = re.search(r'class="card verdict (\w+)"', self.html)[1]


def analysed(adata=None, groupby="status", **options):
    adata = study(200) if adata is None else adata
    with ignoring(""):
        cc.tl.de(adata, groupby, **{"batch_key": "batch", **options})
    return adata


def test_the_numbers_are_those_of_the_result_and_the_input(tmp_path):
    adata = analysed()
    page, table = Page(adata, tmp_path), cc.get.de_table(adata)
    (own,), called = page.data["studies"], table[table["pvals_adj"] < 0.05]
    assert f"{len(called)} of 200 genes differ" in page.words
    assert f"{(called['logfoldchanges'] > 0).sum()} up" in page.words
    assert own["design"] == pd.crosstab(adata.obs["status"], adata.obs["batch"]).to_numpy().tolist()
    assert [own["batch"]["levels"][code] for code in own["batch"]["codes"]] == list(adata.obs["batch"][own["samples"]])

    for shown, layer in zip(own["pca"], (None, "de_adjusted"), strict=True):
        values = adata[own["samples"]].to_df(layer)
        u, s, _ = np.linalg.svd(values - values.mean(), full_matrices=False)
        close(np.abs(shown["scores"]).T, np.abs(u[:, :2] * s[:2]), 0, atol=0.01)
    cc.tl.variance_partition(adata, ["status", "batch"])
    assert own["shares"]["terms"] == ["status", "batch", "residual"]
    close(own["shares"]["means"][0], adata.varm["variance_partition"].mean(), 0, atol=1e-3)
    assert own["shares"]["means"][1][1] < 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_needs_only_the_stored_result_and_changes_nothing(tmp_path, kind):
    adata = analysed(counts(120))
    before, page = adata.copy(), Page(adata, tmp_path)
    assert_same(adata, before)
    again = round_trip(adata, tmp_path, kind)
    again.X, again.obs = np.zeros(again.shape), again.obs[[]]
    assert Page(again, tmp_path).html == page.html
    assert cc.report.methods(again) == cc.report.methods(adata)
    assert cc.report.methods(adata) in page.words
    assert adata.uns["de"]["call"] in page.words


def test_a_subset_or_a_lost_layer_keeps_the_results_and_says_what_is_missing(tmp_path):
    adata = analysed()
    whole, part = Page(adata, tmp_path), Page(adata[5:, 20:], tmp_path)
    assert part.data["rows"] == whole.data["rows"]
    assert "this is a subset" in part.words
    del adata.layers["de_adjusted"]
    page = Page(adata, tmp_path)
    assert (whole.level, part.level, page.level) == ("good", "check", "check")
    assert "layers['de_adjusted'] is missing" in page.data["studies"][0]["missing"]


def test_the_order_and_the_policy(tmp_path):
    html = Page(analysed(), tmp_path).html
    assert re.findall(r'<h2 id="(\w+)"', html) == ["results", "samples", "correction", "diagnosis", "methods"]
    policy = unescape(re.search(r'Content-Security-Policy" content="(.*?)"', html)[1])
    assert policy.startswith("default-src 'none';")
    assert "unsafe" not in policy
    for tag in ("script", "style"):
        digest = hashlib.sha256(
            re.search(rf"""<{tag}(?: type="module")?>(.*?)</{tag}>""", html, re.DOTALL)[1].encode()
        ).digest()
        assert f"{tag}-src 'sha256-{base64.b64encode(digest).decode()}'" in policy
    assert all(link.startswith(("#", "https://doi.org/10.")) for link in re.findall(r'(?:href|src)="(.*?)"', html))


@pytest.mark.parametrize(("method", "level"), [("calibrated", "good"), ("combat_cor", "good"), ("naive", "stop")])
def test_the_verdict_and_sigma_only_for_combat_cor(tmp_path, method, level):
    page = Page(analysed(cc.datasets.simulate(n_genes=2000), "group", method=method), tmp_path)
    assert page.level == level
    assert ("Σ" in page.words) == ("ζ" in page.words) == (method == "combat_cor")
    assert ("Use calibrated GLS" in page.words) == (level == "stop")


def test_a_method_that_fails_with_no_better_one_is_recognised():
    rates = pd.DataFrame({"method": ["mixed"], "false_positive_rate": [0.2], "power": [0.9]})
    findings = pd.DataFrame({"urgent": [], "check": [], "level": []}).astype({"urgent": bool})
    method, reason, trusted = recommend(rates, METHODS["mixed"], 10_000, (), findings)
    assert (method, trusted) == ("mixed", False)
    assert "No other method does better" in reason


def test_findings_and_the_readers_notes_are_told_once(tmp_path):
    adata = counts(200)
    adata.X[1], adata.X[2] = adata.X[0], adata.X[2] // 20
    adata.obs.iloc[1] = adata.obs.iloc[0]
    analysed(adata)
    cc.pp.combat_seq(adata, "batch", covariates="status")
    note = "The sample 'x' is not in the sheet, and was left out."
    adata.uns["combatcor_read"] = {"notes": [note]}
    adata.uns["de"]["warnings"].append(note)
    page = Page(adata, tmp_path)
    assert page.level == "check"  # one pair in 48 samples does not spoil the result
    assert page.words.count(note) == page.words.count("far more alike") == 1
    assert "a tenth of the median depth: 's02'." in page.words
    assert "adjusted for batch by ComBat-seq" in page.words
    assert "10.1093/nargab/lqaa078" in page.words


def test_cell_types_get_one_overview(tmp_path):
    adata = cc.datasets.simulate_cells(n_genes=150)
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.add_categories("rare")
    adata.obs.loc[adata.obs_names[:3], "cell_type"] = "rare"
    with ignoring(""):
        cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    page, entry = Page(adata, tmp_path), adata.uns["pseudobulk_de"]
    called = (entry["table"]["pvals_adj"] < 0.05).groupby(entry["table"]["cell_type"], observed=True).sum()
    assert {own["cell_type"]: own["called"] for own in page.data["comparisons"]} == called.to_dict()
    assert page.html.count('data-comparison="') == 3
    assert page.words.count("Sample quality") == page.words.count(entry["skipped"]["reason"][0].replace("`", "")) == 1
    assert f"Cells that were left out: {entry['left_out']['n_cells'].sum()}" in page.words
    assert "there were 3, and 1 more could not be tested" in cc.report.methods(adata)


def test_one_finding_in_many_cell_types_is_one_note(tmp_path):
    adata = cc.datasets.simulate_cells(((5, 5),), n_genes=150, cell_range=1.5)
    adata = adata[(adata.obs["group"] == "control") | (np.arange(adata.n_obs) % 5 == 0)].copy()
    cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type", min_cells=3)
    page = Page(adata, tmp_path)
    assert page.words.count("Uneven depth") == page.words.count("Uneven depth, in every cell type.") == 1
    assert page.words.count("The median library size") == 3


def test_a_cell_type_that_is_too_small_to_check_is_not_called_sound(tmp_path):
    adata = cc.datasets.simulate_cells(((5, 5),), n_cell_types=2, n_genes=300, n_cells=200, cell_range=1.5)
    kept = adata.obs.drop_duplicates("sample").groupby("group", observed=True).head(2)["sample"]
    adata = adata[(adata.obs["cell_type"] == "type1") | adata.obs["sample"].isin(kept)].copy()
    cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type")
    page = Page(adata, tmp_path)
    assert re.findall(r'class="mark \w+"[^>]* title="(.*?)"', page.html) == ["No problem found", "Too small to check"]
    assert "No problem found in 1 of 2 cell types; the rest are too small to check" in page.words

    adata.uns["pseudobulk_de"]["warnings"].append("'type1': Something is amiss.")
    page = Page(adata, tmp_path)
    assert re.findall(r'class="mark \w+"[^>]* title="(.*?)"', page.html) == ["See the warnings", "Too small to check"]
    assert "too few genes or samples of type2" in page.words
    assert "Too small to check the samples" in Page(analysed(study(40)), tmp_path).words


def test_the_reason_for_a_skipped_cell_type_is_a_sentence(tmp_path):
    adata = cc.datasets.simulate_cells(((3, 3),), n_cell_types=2, n_genes=120, cell_range=1.5)
    one = adata.obs["sample"][adata.obs["group"] == "treated"].iloc[0]
    obs = adata.obs
    adata = adata[(obs["cell_type"] == "type1") | (obs["group"] == "control") | (obs["sample"] == one)].copy()
    with ignoring(""):
        cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type")
    assert "Samples with 10 cells or more: 3 in 'control', 1 in 'treated'." in Page(adata, tmp_path).words


def test_a_second_pca_is_shown_only_if_it_differs(tmp_path):
    adata = cc.datasets.simulate_paired(10, rho=0.0, n_genes=500)
    (own,) = Page(analysed(adata, "group", batch_key=None, subject_key="subject"), tmp_path).data["studies"]
    assert (own["removed"], len(own["pca"])) == (["subject"], 1)
    adata = cc.datasets.simulate_paired(10, rho=0.7, n_genes=500)
    (own,) = Page(analysed(adata, "group", batch_key=None, subject_key="subject"), tmp_path).data["studies"]
    assert len(own["pca"]) == 2


def test_genes_that_lack_only_some_comparisons_are_not_said_to_lack_all(tmp_path):
    adata = study(120)
    adata.X[adata.obs["dose"] == "d21", :30] = np.nan
    assert "30 of 120 genes were not tested in one comparison or more" in Page(analysed(adata, "dose"), tmp_path).words


def test_hidden_factors(tmp_path):
    adata = analysed(batch_key=None, hidden=2)
    (own,) = Page(adata, tmp_path).data["studies"]
    factors = adata.uns["de"]["studies"]["0"]["design"][adata.obs_names.get_indexer(own["samples"]), :2]
    close(own["hidden"], factors.T, 0, atol=0.01)
    assert any(fact.startswith("Hidden factor 1 follows batch") for fact in own["facts"])
    assert own["removed"] == ["hidden factors"]
    assert own["shares"]["terms"] == ["status", "hidden factors", "residual"]
    assert "a term for status." in cc.report.methods(adata)
    assert "2 hidden factors" in cc.report.methods(adata)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "In 48 samples, expression was compared by status: treated against control."),
        (
            {"covariates": "~ status * dose"},
            "had terms for status, dose, the interaction of status and dose, and batch.",
        ),
        ({"interaction": "dose"}, "within each level of dose; the differences between those effects"),
        ({"groupby": "dose", "pairwise": True}, "all pairs of levels of dose"),
        ({"groupby": "dose", "joint": True}, "any effect of dose, by an F-test"),
        ({"groupby": "age"}, "association with age"),
        ({"batch_key": ["batch", "dose"]}, "terms for status, batch and dose."),
        ({"groupby": None, "covariates": "dose", "contrast": {"dose[T.d14]": 1}}, "contrasts of the model's"),
        ({"method": "combat_cor"}, "The model had a term for status."),
        ({"subject_key": "donor", "moderate": False}, "Satterthwaite"),
        ({"subject_key": "donor", "method": "pb_wilcoxon"}, "Samples of the same donor were taken as correlated."),
    ],
)
def test_the_methods_paragraph_is_english_and_every_design_has_a_report(tmp_path, options, words):
    adata = study(60)
    adata.obs["donor"] = [f"p{i // 2}" for i in range(48)]
    text = cc.report.methods(analysed(adata, **options))
    assert words in text
    assert not re.search(r"[~*\[\]]|None", text)
    assert len(cited(text)) == len(set(re.findall(r"(\w+|\w+ et al\.) \(?((?:19|20)\d\d)\b", text)))
    page = Page(adata, tmp_path)
    assert text in page.words
    assert len(page.data["studies"][0]["pca"]) == 2


def test_refusals(tmp_path):
    with pytest.raises(KeyError, match=r"Run `tl\.de`"):
        cc.report.write(study(), tmp_path / "a.html")
    (tmp_path / "a.html").write_text("mine")
    with pytest.raises(ValueError, match="force=True"):
        cc.report.write(analysed(), tmp_path / "a.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_matplotlib_is_not_imported(tmp_path):
    code = (
        "import sys, combatcor as cc; a = cc.datasets.simulate(n_genes=200); cc.tl.de(a, 'group', batch_key='batch'); "
        "cc.report.write(a, sys.argv[1]); sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "a.html"]).returncode == 0


def test_the_time_points_of_a_spline_are_its_groups(tmp_path):
    adata = study(120)
    adata.obs["day"] = np.resize([8.0, 0, 4, 4, 0], 48)
    group = Page(analysed(adata, "day", spline=2), tmp_path).data["studies"][0]["group"]
    assert group["levels"] == ["0", "4", "8"]
    assert np.bincount(group["codes"]).tolist() == adata.obs["day"].value_counts().sort_index().tolist()


def test_rows_that_were_sums_already_keep_their_numbers_of_cells(tmp_path):
    adata = counts(120)
    adata.obs = adata.obs.assign(sample=adata.obs_names, n_cells=np.arange(50, 98))
    cc.tl.pseudobulk_de(adata, "status", sample_key="sample", batch_key="batch", min_cells=1)
    assert sorted(Page(adata, tmp_path).data["studies"][0]["quality"]["n_cells"]) == list(range(50, 98))
