"""Copy the notebooks into the site's sources, and keep the links between them and the pages.

Sphinx reads only what lies under docs/. The links are written for the repository, where the two
folders stand side by side.
"""

import re
from pathlib import Path


def write_if_changed(path, text):
    """Leave a file that is up to date alone, so that Sphinx does not read it again."""
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")


def copy_notebooks(app, config):
    folder = Path(app.srcdir) / "notebooks"
    folder.mkdir(exist_ok=True)
    originals = Path(app.srcdir).parent / "notebooks"
    for copy in folder.glob("*.ipynb"):
        if not (originals / copy.name).exists():
            copy.unlink()
    for original in originals.glob("*.ipynb"):
        text = original.read_text(encoding="utf-8").replace("](../docs/", "](../")
        write_if_changed(folder / original.name, text)


def link_to_copies(app, docname, source):
    source[0] = re.sub(r"\]\((?:\.\./)+notebooks/", "](/notebooks/", source[0])


def setup(app):
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", link_to_copies)
    return {"parallel_read_safe": True}
