"""The README and the manual work as they are written.

A page's blocks run from top to bottom, in one namespace, in a folder that holds only the made-up files that the page
names. An ``AnalysisWarning`` fails a Python block, unless ``WARNINGS`` lists it.
"""

import re
import shlex
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
from doc_inputs import N_GENES, make_inputs
from matplotlib import pyplot

import combatcor as cc
from combatcor._engine.methods import METHODS
from combatcor.cli._arguments import build_parser
from combatcor.cli._main import main

from helpers import study

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^```(.*)\n((?:(?!```).*\n)*)```$", re.MULTILINE)
#: Blocks that hold no code: printed output, and Sphinx's directives.
NOT_CODE = {"text", "{toctree}", "{eval-rst}"}
#: These install the package or start these tests, so .ci/run has to run them.
SETUP = {"pip install .", 'pip install ".[test]"', 'pip install -e ".[dev]"', "bash .ci/run"}
SETUP |= {"pytest -n auto", 'pytest -n auto -m "not slow"'}
OPTIONAL = ("decoupler",)
#: What a page's examples may warn of.
BLADDER = "A pattern that the model lacks .* goes with '(status|tissue)'"
WARNINGS = {
    "diagnosis.md": "'sample05' lies far",
    "two-groups.md": BLADDER,
    "screens.md": "The levels .* have one sample each",
    "report.md": f"{BLADDER}|These samples are far more alike|'tissue' is compared against",
}


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    make_inputs(folder)
    return folder


@pytest.fixture
def provide(inputs, tmp_path, monkeypatch):
    def copy_files_named_in(text):
        for name in set(re.findall(r"[\w.]+", text)) & {path.name for path in inputs.iterdir()}:
            (shutil.copytree if (inputs / name).is_dir() else shutil.copy)(inputs / name, tmp_path / name)

    monkeypatch.chdir(tmp_path)
    return copy_files_named_in


def run_command(command):
    program, *arguments = shlex.split(command)
    assert program == "combatcor", f"No rule says how to test {command!r}."
    assert main(arguments) == 0, command


def run_shell(code):
    for line in code.replace("\\\n", " ").splitlines():
        for command in map(str.strip, re.sub(r"(^|\s)#.*", "", line).split("&&")):
            if command and command not in SETUP:
                run_command(command)


def run_snakemake(rule):
    """Run the rule's command with its inputs filled in. It must make the outputs that the rule declares."""
    sections = dict(re.findall(r"^    (\w+):\n((?:        .*\n)+)", rule, re.MULTILINE))
    files = {name: dict(re.findall(r'(\w+)="(.*)"', sections[name])) for name in ("input", "output")}
    command = "".join(re.findall(r'"(.*)"', sections["shell"])).removesuffix(" > {log:q} 2>&1")
    for path in files["output"].values():
        Path(path).unlink(missing_ok=True)
    run_command(re.sub(r"\{input\.(\w+):q\}", lambda match: files["input"][match[1]], command))
    assert files["output"]
    assert all(Path(path).is_file() for path in files["output"].values())


def run_python(code, namespace, page):
    for name in OPTIONAL:
        if f"import {name}" in code:
            pytest.importorskip(name)
    with warnings.catch_warnings():
        if page.name in WARNINGS:
            warnings.filterwarnings("ignore", WARNINGS[page.name])
        exec(compile(code, str(page), "exec"), namespace)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if "```" in text_of(page)], ids=lambda page: page.name)
def test_every_block_runs(page, provide):
    text, namespace = text_of(page), {}
    blocks = list(FENCE.finditer(text))
    assert 2 * len(blocks) == text.count("```"), "A block is indented or not closed, and would not be run."
    provide(text)
    for block in blocks:
        language, code = block.groups()
        if language == "python":
            run_python("\n" * text.count("\n", 0, block.start(2)) + code, namespace, page)
        elif language not in NOT_CODE:
            {"sh": run_shell, "snakemake": run_snakemake}[language](code)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    re.findall(r"^\|.*\| `(combatcor run .*?)` \|", text_of(DOCS / "files.md"), re.MULTILINE),
    ids=lambda command: command.split()[2],
)
def test_each_tools_command(command, provide):
    (model,) = re.findall(r"such as `(--groupby .*?)`", text_of(DOCS / "files.md"))
    provide(command)
    run_command(f"{command} {model} --no-report")
    table = pd.read_csv("de/results.tsv", sep="\t")
    assert 0.8 * N_GENES < table["names"].nunique() <= N_GENES
    assert table["pvals_adj"].min() < 0.05


def test_the_command_line_page_has_every_option():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in command._option_string_actions} - {"-h", "--help"}
    assert set(re.findall(r"--[a-z][a-z0-9-]+", text_of(DOCS / "cli.md"))) == flags


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", text_of(page))):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], target


@pytest.mark.parametrize("name", ["methods.md", "contributing.md"])
def test_the_files_and_functions_that_a_page_names_exist(name):
    source, text = Path(cc.__file__).parent, FENCE.sub("", text_of(DOCS / name))
    paths = set(re.findall(r"`([\w/]+\.py)`", text)) - {"_engine/methods/plain.py"}  # the example's
    assert len(paths) > 10
    assert [path for path in paths if not (source / path).exists() and not (ROOT / path).exists()] == []
    words = set(re.findall(r"\w+", "".join(map(text_of, source.rglob("*.py")))))
    assert set(re.findall(r"`([a-z]+_\w+|[A-Z][a-z]\w+)`", text)) - words == set()


def test_the_methods_page_has_the_steps_of_the_analysis():
    code = text_of(Path(cc.__file__).parent / "_engine/analysis.py")
    steps = re.findall(r"^## (\d\. .*)", text_of(DOCS / "methods.md"), re.MULTILINE)
    assert len(steps) == len(re.findall(r"# \d\. ", code)) > 0
    assert all(f"# {step}" in code for step in steps)


@pytest.mark.slow
def test_the_example_of_a_method_is_least_squares_everywhere(provide, monkeypatch):
    (code,) = (code for language, code in FENCE.findall(text_of(DOCS / "contributing.md")) if language == "python")
    exec(code, example := {})
    monkeypatch.setitem(METHODS, "plain", example["PLAIN"])
    adata = study()
    adata.X[:5, 3], adata.X[:, 4] = float("nan"), 7.3
    adata.write_h5ad("study.h5ad")
    tables = []
    for method in ("plain", "one_step"):
        run_command(f"combatcor run study.h5ad --groupby dose --batch batch --method {method} --out {method}")
        tables.append(pd.read_csv(f"{method}/results.tsv", sep="\t"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-8)
    assert example["PLAIN"].sentence in text_of(Path("plain/report.html"))

    with pytest.raises(ValueError, match="cannot share variances"):
        cc.tl.de(adata, "dose", method="plain", moderate=True)
    cc.tl.de(adata := study(), "dose", batch_key="batch", joint=True)
    cc.tl.diagnose(adata, n_genes=200)
    assert set(cc.get.diagnosis(adata).methods.index) & {"plain", "one_step"} == {"one_step"}
    monkeypatch.delitem(METHODS, "plain")
    with pytest.raises(ValueError, match="from the method 'plain', which this combatcor lacks"):
        cc.report.methods(cc.io.read("plain/adjusted.h5ad"))
