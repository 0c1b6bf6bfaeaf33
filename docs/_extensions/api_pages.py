"""Give each argument's type in words, and draw the example of each plot."""

from __future__ import annotations

import ast
import inspect
from typing import Any, Literal, get_args, get_origin

from sphinx.application import Sphinx

#: A type that is missing here stops the build.
WORDS = {
    "AnnData": "AnnData",
    "ArrayLike": "array",
    "Axes": "Matplotlib axes",
    "Collection[str]": "list of str",
    "Mapping[Any, Iterable[Any]]": "dict of lists",
    "Mapping[str, float]": "dict of numbers",
    "Mapping[str, object]": "dict of labels",
    "Mapping[str, str]": "dict of str",
    "PathLike[str]": "Path",
    "Seed": "int or NumPy generator",
    "Sequence[Axes]": "list of axes",
    "Sequence[int]": "pair of int",
    "Sequence[object]": "list of labels",
    "Sequence[str]": "list of str",
    "bool": "bool",
    "float": "number",
    "int": "int",
    "np.random.Generator": "NumPy generator",
    "object": "label",
    "pd.DataFrame": "DataFrame",
    "str": "str",
}


def alternatives(annotation: ast.expr, names: dict[str, Any]) -> list[str]:
    """Name each member of a union. ``None`` is left out: the signature shows which arguments are optional."""
    if isinstance(annotation, ast.BinOp):
        return alternatives(annotation.left, names) + alternatives(annotation.right, names)
    source = ast.unparse(annotation)
    if source == "None":
        return []
    if source in WORDS:
        return [WORDS[source]]
    choices = eval(source, names)
    if get_origin(choices) is not Literal:
        raise ValueError(f"Add words for the type {source} to {__file__}.")
    return [f'"{choice}"' for choice in get_args(choices)]


def add_types(app: Sphinx, what: str, name: str, function: Any, options: Any, lines: list[str]) -> None:
    if what != "function":
        return
    names = inspect.unwrap(function).__globals__
    for parameter in inspect.signature(function).parameters.values():
        *others, last = alternatives(ast.parse(parameter.annotation, mode="eval").body, names)
        words = f"{', '.join(others)} or {last}" if others else last
        position = next(i for i, line in enumerate(lines) if line.startswith(f":param {parameter.name}:"))
        lines.insert(position, f":type {parameter.name}: {words}")


def draw_example(app: Sphinx, what: str, name: str, function: Any, options: Any, lines: list[str]) -> None:
    if name.startswith("combatcor.pl."):
        start = lines.index(".. rubric:: Examples") + 1
        lines[start:] = ["", ".. plot::", *(f"   {line}" for line in lines[start:])]


def setup(app: Sphinx) -> None:
    after_napoleon = 600
    app.connect("autodoc-process-docstring", add_types, priority=after_napoleon)
    app.connect("autodoc-process-docstring", draw_example, priority=after_napoleon)
