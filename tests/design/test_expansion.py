"""A formula that is too large is refused before it is built, and any other is read as formulaic reads it."""

import numpy as np
import pytest
from formulaic import Formula, model_matrix
from formulaic.parser.types import Term

import combatcor as cc
from combatcor._design import formula

from helpers import refused, study


def joined(sign, n):
    return sign.join(f"c{i}" for i in range(n))


@pytest.mark.parametrize(
    "text",
    [
        "~ (c + a + b)**2 - a:b",
        "~ (d + a:b + c + C(e))^3",
        "~ (c + a + b)**6 + z",
        "~ (a + b)**1 + a/(c + d) + e %in% b - 1",
        "~ (a + b)*(b + c):log(d)",
        f"~ ({joined('+', 46)}):({joined('+', 46)}) - ({joined('+', 15)})**2",
    ],
    ids=range(6),
)
def test_terms_and_their_order_are_formulaics(text):
    assert list(map(str, formula._parse(text))) == list(map(str, Formula(text)))


@pytest.mark.parametrize("power", ["0", "1.5", "b"])
def test_a_power_must_be_a_whole_number(power):
    with pytest.raises(ValueError, match="Cannot read the formula"):
        formula._parse(f"~ (a + b)**{power}")


def test_a_high_power_of_few_terms_is_no_work():
    assert len(formula._parse("~ 0 + (a + b + c)**1000000000000")) == 7


@pytest.mark.parametrize(
    "text",
    [joined("*", 40), joined("*", 10), f"({joined('+', 30)})**15", ":".join([f"({joined('+', 50)})"] * 8)],
    ids=["crossed", "just over", "power", "products of sums"],
)
def test_too_many_terms_are_refused_before_they_are_made(text, monkeypatch):
    made, multiply = [], Term.__mul__

    def noted(left, right):
        made.append(None)
        assert len(made) < 20_000
        return multiply(left, right)

    monkeypatch.setattr(Term, "__mul__", noted)
    with refused(adata := study(), "terms, past the limit of 1,000 coefficients.*cross fewer"):
        cc.tl.de(adata, "status", covariates=f"~ {text}")  # no such column exists, so none was looked up


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, df=10**12)",
        "bs(age, 5, None, 10**12)",
        "bs(age, knots=np.linspace(40, 50, 1001))",
        "cr(age, int(1e12))",
        "cc(age, df=1e12)",
        "cs(age, df=np.int64(2000))",
        "poly(age, degree=len(age)**8)",
        "I(2 * poly(age, 10**12))",
        "hashed(dose, levels=10**12)",
    ],
)
def test_a_basis_is_refused_however_its_size_is_written(term):
    with refused(adata := study(), r"^With .* past the limit of 1,000\. Give it fewer degrees"):
        cc.tl.de(adata, "status", covariates=f"~ {term}")


@pytest.mark.parametrize("term", ["bs(age, df=2 + 2)", "cr(age, 3)", "cc(age, knots=[45, 55])", "poly(age, 2)"])
def test_a_small_basis_is_formulaics(term):
    adata = study()
    ((factor,),) = formula.read_terms(adata, f"~ {term}")
    np.testing.assert_array_equal(factor.transformed, model_matrix(f"0 + {term}", adata.obs, context={}))


def test_bases_are_counted_together():
    with pytest.raises(ValueError, match="past the limit of 1,000"):
        formula.read_terms(study(), "~ cr(age, 600) + cr(weight, 600) + cr(absent, 600)")
