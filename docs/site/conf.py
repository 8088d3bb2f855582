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
smartquotes = False  # Or "weighted" in a docstring would get curly quotes.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = napoleon_use_rtype = False

TOPICS = {
    "Exact rates": ("_exact", "_search", "_model"),
    "Gains": ("_propagation",),
    "Simulation and baselines": ("_simulation", "_baselines"),
    "Workflows and plots": ("_workflows", "_network", "_figures"),
}
"""The API reference's pages for the names of `jaxsum`, by the package that defines them."""
MODULES = [jaxsum.cellular, jaxsum.tr38901, jaxsum.policies, jaxsum.slots, jaxsum.torch, jaxsum.gym]


def _page(title: str, owner: Any, names: list[str]) -> str:
    lines = [title, "=" * len(title), ""]
    if owner is not jaxsum:
        lines += [f".. automodule:: {owner.__name__}", ""]
    for name in names:
        if inspect.isclass(value := getattr(owner, name)):
            is_repeated = owner is jaxsum.torch and value is getattr(jaxsum.cellular, name, None)
            option = "   :no-index:" if is_repeated else "   :members:"
            lines += [f".. autoclass:: {owner.__name__}.{name}", option, ""]
        else:
            lines += [f".. autofunction:: {owner.__name__}.{name}", ""]
    return "\n".join(lines)


def _place(name: str) -> tuple[bool, int, str, int]:
    """A name's order on its page: functions first, as they stand in the source."""
    value = getattr(jaxsum, name)
    packages = [package for own in TOPICS.values() for package in own]
    package = packages.index(value.__module__.split(".")[1])
    return inspect.isclass(value), package, value.__module__, inspect.getsourcelines(value)[1]


def write_api_reference(app: Sphinx) -> None:
    """A page for each topic and module, which together hold every public name."""
    title_of = {package: title for title, own in TOPICS.items() for package in own}
    by_title: dict[str, list[str]] = {title: [] for title in TOPICS}
    names = [name for name in jaxsum.__all__ if callable(getattr(jaxsum, name))]
    for name in sorted(names, key=_place):
        by_title[title_of[getattr(jaxsum, name).__module__.split(".")[1]]].append(name)
    pages = {title: _page(title, jaxsum, own) for title, own in by_title.items()}
    pages |= {own.__name__: _page(own.__name__, own, own.__all__) for own in MODULES}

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


def mark_up_docstring(_app: Sphinx, kind: str, *rest: Any) -> None:
    """Keep plain docstrings from being read as markup."""
    lines = rest[-1]
    if kind in ("attribute", "property") and lines:
        lines[0] = f": {lines[0]}"  # Or the words before a colon would be taken for a type.
    # A formula is indented after a blank line, and its bars must stay as they are.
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
    app.connect("autodoc-process-docstring", mark_up_docstring, priority=400)
