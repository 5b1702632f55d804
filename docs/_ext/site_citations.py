"""Link author-year citations, in pages and docstrings, to their entries in bibliography.md.

An entry is a list item that starts ``Arellano, M. and Bond, S. (1991).`` It is cited as "Arellano
and Bond (1991)", "Arellano and Bond's (1991)" or "(Arellano and Bond 1991)", with or without
initials. So the sources need no markup, and read well under ``help()``.
"""

import re
from functools import cache
from pathlib import Path

from docutils import nodes

PAGE = "bibliography"
ENTRY = re.compile(r"(?P<authors>[^()]+) \((?P<year>\d{4})\)")
SURNAME = re.compile(r"([A-Z][\w-]+), [A-Z]\.")
BETWEEN_NAMES = r"(?:[,\s]|and|[A-Z]\.)+"
POSSESSIVE = r"(?:['\N{RIGHT SINGLE QUOTATION MARK}]s?)?"
NOT_PROSE = (nodes.FixedTextElement, nodes.literal, nodes.math, nodes.reference, nodes.title)


def read_entry(text):
    """Return an entry's anchor, and the pattern of its citations."""
    entry = ENTRY.match(text)
    surnames = SURNAME.findall(entry["authors"])
    year = entry["year"]
    anchor = nodes.make_id("-".join([*surnames, year]))
    names = BETWEEN_NAMES.join(surnames)
    return anchor, rf"\b{names}{POSSESSIVE}{BETWEEN_NAMES}(?:\({year}\)|\(?{year}\b)"


@cache
def read_bibliography(folder):
    """Return the anchors, and one pattern that has a group for each."""
    text = (Path(folder) / f"{PAGE}.md").read_text(encoding="utf-8")
    entries = dict(read_entry(item) for item in re.findall(r"^- (.+)", text, re.M))
    return list(entries), re.compile("|".join(f"({cited})" for cited in entries.values()))


def is_prose(node):
    while node is not None:
        if isinstance(node, NOT_PROSE):
            return False
        node = node.parent
    return True


def link_citations(app, doctree, docname):
    if docname == PAGE:
        for item in doctree.findall(nodes.list_item):
            anchor, _ = read_entry(item.astext())
            item["ids"].append(anchor)
        return
    anchors, citation = read_bibliography(app.srcdir)
    page = app.builder.get_relative_uri(docname, PAGE)
    for text in list(doctree.findall(nodes.Text)):
        matches = list(citation.finditer(text))
        if not matches or not is_prose(text):
            continue
        pieces = []
        position = 0
        for match in matches:
            target = f"{page}#{anchors[match.lastindex - 1]}"
            link = nodes.reference("", match[0], refuri=target, internal=True, classes=["citation"])
            pieces += [nodes.Text(text[position : match.start()]), link]
            position = match.end()
        text.parent.replace(text, [*pieces, nodes.Text(text[position:])])


def setup(app):
    app.connect("doctree-resolved", link_citations)
    return {"parallel_read_safe": True}
