"""One HTML file, from the templates, the style and the script modules in ``page``. It may load nothing else."""

import base64
import hashlib
import re
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from ..pl._style import COLORS, SECOND_COLORS
from ._packing import as_json

_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w-]+\.js)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async function|function|const) (\w+))", re.MULTILINE)


def fill(template: str, module: str, data: Mapping[str, Any], **words: Any) -> str:
    """Give the template, filled with ``words``, and with a script that runs ``module`` on ``data``."""
    from jinja2 import Environment, FunctionLoader, StrictUndefined

    style, script = _asset("style.css"), _bundle(module)
    environment = Environment(
        loader=FunctionLoader(_asset), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    return environment.get_template(template).render(
        style=style,
        script=script,
        policy=f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; img-src blob:; "
        "base-uri 'none'; form-action 'none'",
        data=as_json({**data, "colors": [COLORS, SECOND_COLORS]}),
        **words,
    )


def _bundle(first: str) -> str:
    """Join a module and those that it imports, each in a scope of its own, and after what it needs."""
    scopes: dict[str, str] = {}

    def include(name: str) -> None:
        if name in scopes:
            return
        source = _asset(name)
        for _, imported in _IMPORT.findall(source):
            include(imported)
        exported = ", ".join(word for _, word in _EXPORT.findall(source))
        body = _EXPORT.sub(r"\1", _IMPORT.sub(r'const \1 = modules["\2"];', source))
        scopes[name] = f'{{\n{body}modules["{name}"] = {{ {exported} }};\n}}'

    include(first)
    return "\n".join(["const modules = {};", *scopes.values()])


def _asset(name: str) -> str:
    return (files(__package__) / "page" / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
