"""Sphinx's settings. `make docs` gathers the README, the pages and the notebooks for it."""

import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import jaxsum

project = html_title = "jaxsum"
release = jaxsum.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
exclude_patterns = ["docs/site"]

html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them.

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False

API_PAGES = {
    "Exact rates": ("_exact", "_search", "_model"),
    "Gains": ("_propagation",),
    "Simulation and baselines": ("_simulation", "_baselines"),
    "Workflows and plots": ("_workflows", "_figures"),
}
"""The public names of `jaxsum`, by the package that defines them. Each module has its own page."""


def _page(title: str, owner: Any, names: list[str]) -> str:
    lines = [title, "=" * len(title), ""]
    if owner is not jaxsum:
        lines += [f".. automodule:: {owner.__name__}", ""]
    for name in names:
        if inspect.isclass(getattr(owner, name)):
            lines += [f".. autoclass:: {owner.__name__}.{name}", "   :members:", ""]
        else:
            lines += [f".. autofunction:: {owner.__name__}.{name}", ""]
    return "\n".join(lines)


def write_api_reference(app: Sphinx) -> None:
    """A page for each topic and module, which together hold every public name."""
    title_of = {package: title for title, own in API_PAGES.items() for package in own}
    by_title: dict[str, list[str]] = {title: [] for title in API_PAGES}
    modules = {}
    for name in sorted(jaxsum.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(jaxsum, name)
        if inspect.ismodule(value):
            modules[value.__name__] = _page(value.__name__, value, value.__all__)
        elif name != "__version__":
            by_title[title_of[value.__module__.split(".")[1]]].append(name)
    pages = {title: _page(title, jaxsum, names) for title, names in by_title.items()} | modules

    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    files = {re.sub(r"\W", "-", title.lower()): text for title, text in pages.items()}
    files["index"] = "\n   ".join(
        [
            "API reference\n=============\n\n"
            "Shapes are written as ``[..., K]``, where the dots are any batch axes. "
            f"``jaxsum.__version__`` is {release}.\n\n.. toctree::\n   :maxdepth: 2\n",
            *files,
        ]
    )
    for name, text in files.items():
        (folder / f"{name}.rst").write_text(text + "\n", encoding="utf-8")


def formulas_as_they_stand(*arguments: Any) -> None:
    """Docstrings indent a formula after a blank line. Mark it, or its bars would be markup."""
    lines = arguments[-1]
    for index in reversed(range(2, len(lines))):
        before, blank, line = lines[index - 2 : index + 1]
        if line.startswith("    ") and not blank and before[:1].strip() and before[-1] != ":":
            lines[index:index] = ["::", ""]


def as_mathml(writer: Any, node: nodes.Element) -> None:
    """Equations are rendered while the site is built, so it needs no network and no script."""
    if isinstance(node, nodes.math_block):
        equation = convert(node.astext(), display="block")
        writer.body.append(f'<div style="overflow: auto; padding: 0.6em 0">{equation}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("builder-inited", write_api_reference)
    app.connect("autodoc-process-docstring", formulas_as_they_stand, priority=400)
