"""``pl.abundance`` draws the samples' shares and the table's effects."""

import numpy as np
import pytest

import combatcor as cc

from helpers import cell_table, close, counts, refused


@pytest.fixture
def table():
    table = cell_table(6)
    table.obs["donor"] = table.obs.groupby("status").cumcount()
    table.X[:5, 5] = 0
    return table


def test_shares_donors_and_effects(table):
    cc.tl.abundance(table, "status", batch_key="batch", subject_key="donor")
    names, found = ["type 5", "type 0"], cc.get.de_table(table).set_index("names")
    left, right = cc.pl.abundance(table, names)
    assert [label.get_text() for label in left.get_yticklabels()] == names
    shares, zero = table.to_df().div(table.X.sum(axis=1), axis=0)[names], left.get_xticks()[0]
    assert left.get_xticklabels()[0].get_text() == "0"
    assert zero < shares[shares > 0].min(axis=None)
    links, controls, _, treated, means = left.collections
    for points, level in ((controls, "control"), (treated, "treated")):
        expected = shares[table.obs["status"] == level].replace(0, zero)
        close(points.get_offsets()[:, 0], expected.to_numpy().ravel())
        close(points.get_offsets()[:, 1].round(), np.resize([0, 1], expected.size))
    close([line[0, 0] for line in means.get_segments()], found["mean_group"][names])
    pairs = shares["type 0"].set_axis([table.obs["donor"], table.obs["status"]]).unstack()
    close(sorted(tuple(line[:, 0]) for line in links.get_segments()[1::2]), sorted(map(tuple, pairs.to_numpy())))
    intervals, effects = right.collections
    close([line[:, 0] for line in intervals.get_segments()], found.loc[names, ["ci_low", "ci_high"]])
    close(effects.get_offsets()[:, 0], found["logfoldchanges"][names])
    assert [tuple(color[:3]) for color in effects.get_facecolors()] == [(1, 1, 1), (0, 0, 0)]


def test_a_comparison_shows_its_own_groups(table):
    cc.tl.abundance(table, "dose", reference="d7", covariates="status", batch_key="batch")
    for options, expected in (({}, ["d7", "d14", "d21"]), ({"group": "d21"}, ["d7", "d21"])):
        left, _ = cc.pl.abundance(table, n_top=2, **options)
        assert left.get_legend_handles_labels()[1] == [f"{level} (n = 16)" for level in expected]
        assert len(left.get_yticks()) == 2


@pytest.mark.parametrize("options", [{"groupby": "age"}, {"groupby": "dose", "joint": True}])
def test_a_slope_and_a_joint_test(table, options):
    cc.tl.abundance(table, covariates="status", batch_key="batch", **options)
    found, (_, right) = cc.get.de_table(table), cc.pl.abundance(table)
    expected = -np.log10(found["pvals_adj"]) if "joint" in options else found["logfoldchanges"]
    close(right.collections[-1].get_offsets()[:, 0], expected)
    assert "joint" not in options or right.get_xlim()[1] > -np.log10(0.05)


def test_numbered_clusters_are_found_by_number(table):
    table.var_names = list("012345")
    cc.tl.abundance(table, "status", batch_key="batch")
    assert [label.get_text() for label in cc.pl.abundance(table, 4)[0].get_yticklabels()] == ["4"]
    assert sorted(cc.get.de_table(table, cell_type=[0, 3])["names"]) == ["0", "3"]
    assert cc.pl.samples(table)[0].get_title() == "Cells"


def test_what_it_cannot_show(table):
    with refused(genes := counts(), "Run `tl.abundance` first"):
        cc.pl.abundance(genes)
    cc.tl.abundance(table, "status", batch_key="batch")
    with refused(table, "Unknown cell type 'type 9'"):
        cc.pl.abundance(table, "type 9")
    for plot in (cc.pl.calibration, cc.pl.zeta, cc.pl.hidden_factors):
        with refused(table, "tests numbers of cells"):
            plot(table)
