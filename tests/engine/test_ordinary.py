"""Every batch variable leaves the adjusted values, whichever of its levels a gene lacks."""

import numpy as np
import pytest

import combatcor as cc

import textbook
from helpers import close, study


def removed(values, obs):
    """Take out effects that sum to zero over the levels in which the gene was seen."""
    seen, result = ~np.isnan(values), values.copy()
    factors = [textbook.dummies(obs[name][seen], False).astype(float) for name in ("batch", "plex")]
    nuisance = np.column_stack([own[:, :-1] - own[:, -1:] for own in factors])
    design = np.column_stack([nuisance, np.ones(seen.sum()), obs["status"][seen] == "treated"])
    result[seen] -= nuisance @ np.linalg.lstsq(design, values[seen])[0][:-2]
    return result


@pytest.mark.filterwarnings("ignore:6 of 40 genes were not tested")  # by Nygaard's test
@pytest.mark.parametrize("n_plexes", [4, 7])  # a factor of many levels is fitted in another way
@pytest.mark.parametrize("options", [{}, {"method": "one_step"}, {"method": "nygaard"}, {"weights": "weight"}], ids=str)
def test_a_gene_that_lacks_a_level(n_plexes, options):
    adata, random = study(), np.random.default_rng(1)
    plex, batch = np.arange(48) % n_plexes, adata.obs["batch"].to_numpy()
    adata.obs["plex"] = [f"p{code}" for code in plex]
    adata.X += random.normal(0, 3, (n_plexes, adata.n_vars))[plex]
    gaps = [plex == 0, plex == 2, plex == n_plexes - 1, plex < 2, batch == "b1", (batch == "b3") | (plex == 0)]
    for gene, rows in enumerate(gaps):
        adata.X[rows, gene] = np.nan
    cc.tl.de(adata, "status", batch_key=["batch", "plex"], values="log", **options)
    close(adata.layers["de_adjusted"], np.column_stack([removed(gene, adata.obs) for gene in adata.X.T]))
