"""Write a reference page for each public name, for autodoc to fill from the docstrings.

A name without an underscore may still be private, so a class shows only the members that the
manual or its own docstring names. In the pages, a public name in code type links to its page.
"""

import inspect
import re
from pathlib import Path

from docutils import nodes
from site_notebooks import write_if_changed
from sphinx import addnodes

import dynpanel as dp

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dp, dp.datasets, dp.simulation)
    for name in module.__all__
    if callable(getattr(module, name))
}
BY_SHORT_NAME = {name.rpartition(".")[2]: name for name in PUBLIC}
MODEL_MEMBERS = ("fit", "select_order", "explicit_formula")
NOT_FOR_USERS = ("architecture", "reproduction")
REFUSED = {"initialize", "t_test_pairwise"}  # statsmodels' methods, which the manual names as such


def names_in_code_type(text):
    """Return the attributes that the examples use, and the words between backticks."""
    examples = re.findall(r"```.*?```|>>> [^\n]*", text, re.S)
    spans = re.findall(r"``[^`]+``|`[^`]+`", re.sub(r"```.*?```", "", text, flags=re.S))
    return {*re.findall(r"\.(\w+)", " ".join(examples)), *re.findall(r"\w+", " ".join(spans))}


def names_in_the_manual(folder):
    pages = [page for page in folder.glob("*.md") if not page.name.startswith(NOT_FOR_USERS)]
    return names_in_code_type("\n".join(page.read_text(encoding="utf-8") for page in pages))


def members(cls, documented):
    """Return the methods and properties to show. `PanelResults` alone shows what all share."""
    if hasattr(cls, "from_formula"):
        return [name for name in MODEL_MEMBERS if hasattr(cls, name)]
    names = (documented | names_in_code_type(cls.__doc__)) - REFUSED
    if cls is not dp.PanelResults and issubclass(cls, dp.PanelResults):
        names -= set(dir(dp.PanelResults))
    return [
        name
        for name in sorted(names.intersection(dir(cls)))
        if not name.startswith("_") and has_code(inspect.getattr_static(cls, name))
    ]


def has_code(member):
    """Whether it is a method or a property of any kind, and not a field's default value."""
    return hasattr(member, "__get__")


def page(name, value, documented):
    title = name.removeprefix("dynpanel.")
    lines = [title, "=" * len(title), ""]
    if not inspect.isclass(value):
        lines.append(f".. autofunction:: {name}")
    elif issubclass(value, Exception):
        lines += [f".. autoexception:: {name}", "   :show-inheritance:"]
    else:
        # Only the designs are made by calling the class.
        signature = "" if name.startswith("dynpanel.simulation.") else "()"
        lines.append(f".. autoclass:: {name}{signature}")
        shown = members(value, documented)
        if shown:
            lines += [f"   :members: {', '.join(shown)}", "   :undoc-members:"]
            lines.append("   :member-order: bysource")
        if hasattr(value, "from_formula"):
            lines += ["", "   .. automethod:: from_formula"]
        if value is not dp.PanelResults and issubclass(value, dp.PanelResults):
            lines += ["", "   It also has all that `PanelResults` has."]
    return "\n".join([*lines, ""])


def write_pages(app, config):
    folder = Path(app.srcdir) / "reference"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        if old.stem not in PUBLIC:
            old.unlink()
    documented = names_in_the_manual(Path(app.srcdir))
    for name, value in PUBLIC.items():
        write_if_changed(folder / f"{name}.rst", page(name, value, documented))


def link_names(app, doctree):
    for literal in list(doctree.findall(nodes.literal)):
        name = re.fullmatch(
            r"(?:dp\.)?(?:simulation\.|datasets\.)?(\w+)(?:\(.+\))?", literal.astext()
        )
        if not name or name[1] not in BY_SHORT_NAME:
            continue
        if isinstance(literal.parent, nodes.paragraph):
            target = BY_SHORT_NAME[name[1]]
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)
            link.append(literal)


def setup(app):
    app.connect("config-inited", write_pages)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
