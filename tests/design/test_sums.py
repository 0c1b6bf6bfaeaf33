"""A sum of levels gives the weights that its arithmetic does, or an error that names the cause."""

import numpy as np
import pytest

from combatcor._design.sums import read_sum, written

from helpers import close

ODD = ["wild type", "KO-1", "KO-1 rescue", "5 mg/kg", "24h", "IFN (6 h)", "CD4+", "-/-", "10:30", "é`x", "1e3", "a*b"]


def read(text, levels="ABCD"):
    return read_sum(text, list(levels), "the contrast", list(levels))


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("B-A", {"A": -1, "B": 1}),
        ("  -A +\tB ", {"A": -1, "B": 1}),
        ("B − A", {"A": -1, "B": 1}),
        ("(A + B)/2 - C", {"A": 0.5, "B": 0.5, "C": -1}),
        ("0.5*A + B*.5 - C", {"A": 0.5, "B": 0.5, "C": -1}),
        ("1/3*(A + B + C) - D", {"A": 1 / 3, "B": 1 / 3, "C": 1 / 3, "D": -1}),
        ("(A - B) - (C - D)", {"A": 1, "B": -1, "C": -1, "D": 1}),
        ("A - B - C - -D", {"A": 1, "B": -1, "C": -1, "D": 1}),
        ("(B - A) - (C - A)", {"B": 1, "C": -1}),
        ("(A - B)/(1 + 1)/2", {"A": 0.25, "B": -0.25}),
        ("A - (A + B + C + D)/4", {"A": 0.75, "B": -0.25, "C": -0.25, "D": -0.25}),
        ("`A` - 'B' + \"C\" - D", {"A": 1, "B": -1, "C": 1, "D": -1}),
    ],
)
def test_arithmetic(text, weights):
    assert read(text) == pytest.approx(weights)


@pytest.mark.parametrize(
    ("text", "levels", "weights"),
    [
        ("7 - 0", "027", {"7": 1, "0": -1}),
        ("(2 + 7)/2 - 0", "027", {"2": 0.5, "7": 0.5, "0": -1}),
        ("0.5 - 0.05", ["0.05", "0.5", "5"], {"0.5": 1, "0.05": -1}),
        ("0.5*1.0 + 0.5*0.5 - 0.0", ["0", "0.5", "1"], {"1": 0.5, "0.5": 0.5, "0": -1}),
        ("A-B - C", ["A", "B", "A-B", "C"], {"A-B": 1, "C": -1}),
        ("A-B", ["A", "B", "A-B"], {"A": 1, "B": -1}),
        ("+/+ - -/-", ["+/+", "+/-", "-/-"], {"+/+": 1, "-/-": -1}),
    ],
)
def test_of_several_readings_one_is_a_comparison(text, levels, weights):
    assert read(text, levels) == weights


@pytest.mark.parametrize("seed", range(5))
def test_odd_names_in_random_sums(seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        up, down = np.split(rng.permutation(ODD)[: rng.integers(4, 8)], [2])
        text = f"({' + '.join(up)})/2 - ({' + '.join(down)})/{len(down)}"
        assert read(text, ODD) == pytest.approx(dict.fromkeys(up, 0.5) | dict.fromkeys(down, -1 / len(down)))


def test_what_is_written_reads_back():
    weights = {"A": -0.25, "B": 1.0, "C": -1.0, "D": 0.25}
    assert written(weights) == "B + 0.25*D - 0.25*A - C"
    close(list(read(written(weights)).values()), list(weights.values()))


@pytest.mark.parametrize(
    ("text", "levels", "message"),
    [
        ("treatd - control", ["control", "treated"], "Unknown level in the contrast: 'treatd'. Choose from 'treated'"),
        ("KO-1 - wild-typo", ["KO-1", "wild-type"], "'wild-typo'. Choose from 'wild-type'"),
        ("(`KO-2` + KO-1)/2 - WT", ["KO-1", "WT"], "Unknown level in the contrast: 'KO-2'"),
        ("drug_70 - drug_0", ["drug_0", "drug_7"], "'drug_70'"),
        ("A + B - C", "ABC", r"add up to 1, and not to zero: it is A \+ B - C.*divide"),
        ("0.333*(A + B + C) - D", "ABCD", "add up to -0.001"),
        ("A", "AB", "add up to 1,"),
        ("A - A", "AB", "cancel"),
        ("A - B + 1", "AB", "no sum of levels"),
        ("A*B - C", "ABC", "no sum of levels"),
        ("A/B", "AB", "no sum of levels"),
        ("(A - B)/0", "AB", "no sum of levels"),
        ("1e999*(A - B)", "AB", "no sum of levels"),
        ("A -", "AB", "no sum of levels"),
        ("(A - B", "AB", "brackets do not pair up"),
        ("A-B-C", ["A", "A-B", "B-C", "C"], "can mean `A` - `B-C`, or `A-B` - `C`. Put backticks"),
        ("(" * 2000 + "A - B" + ")" * 2000, "AB", "over 50 brackets"),
        (" + ".join(f"{i}*{i + 1}" for i in range(1, 60, 2)), list(map(str, range(61))), "many ways"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors(text, levels, message):
    with pytest.raises(ValueError, match=message):
        read(text, levels)


def test_the_text_is_never_run(tmp_path):
    with pytest.raises(ValueError, match="Unknown level"):
        read(f"open({str(tmp_path / 'made')!r}, 'w') - A")
    assert not list(tmp_path.iterdir())
