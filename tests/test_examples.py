"""Every public function has a page in the manual, and an example that gives the output which it shows."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import combatcor as cc

INDEX = Path(__file__).parents[1] / "docs" / "api.md"
NAMESPACES = [name for name in cc.__all__ if inspect.ismodule(getattr(cc, name))]
PUBLIC = {
    f"{namespace}.{name}": getattr(getattr(cc, namespace), name)
    for namespace in NAMESPACES
    for name in getattr(cc, namespace).__all__
}
FUNCTIONS = {name: member for name, member in PUBLIC.items() if inspect.isfunction(member)}


def test_the_index_gives_every_public_name_one_page():
    tables = re.findall(r"^   :toctree: api\n(?:   :.+\n)*\n((?:   .+\n)+)", INDEX.read_text("utf-8"), re.M)
    assert sorted("".join(tables).split()) == sorted({*PUBLIC, *cc.__all__} - set(NAMESPACES))


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(FUNCTIONS[name]).partition("\nExamples\n--------\n")[2]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert any(f"cc.{name}(" in step.source for step in example.examples), "No example calls the function."
    messages = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(
        example, out=messages.append
    )
    assert not outcome.failed, "".join(messages)
    assert not name.startswith("pl.") or pyplot.get_fignums()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_described_and_has_a_type_as_it_was_written(name):
    """Python would expand ``ArrayLike`` to 300 characters, in ``help`` and in the manual."""
    function = FUNCTIONS[name]
    section = re.search(r"\nParameters\n-+\n(.*?)\n\n\w+\n-+\n", inspect.getdoc(function), re.S)
    described = re.findall(r"^\w.*", section[1], re.M) if section else []
    parameters = inspect.signature(function).parameters
    assert sorted(re.findall(r"\w+", " ".join(described))) == sorted(parameters)
    assert all(isinstance(parameter.annotation, str) for parameter in parameters.values())
