"""Print the papers' tables beside ours, as Markdown.

A study is a module of this package with a function ``report(run)`` that returns Markdown. ``run``
is a `Runner`. With --write, the text replaces what stands between ``<!-- begin NAME -->`` and
``<!-- end NAME -->`` in the pages under docs/. Its long tables go to CSV files in tables/, which
the site renders.
"""

import argparse
import csv
import importlib
import pkgutil
import sys
from pathlib import Path

from docs.studies.reproduction.shared import Runner

HERE = Path(__file__).parent
DOCS = HERE.parents[1]
TABLES = HERE / "tables"
MOST_ROWS_IN_A_PAGE = 10


def studies():
    names = [module.name for module in pkgutil.iter_modules([str(HERE)])]
    modules = {
        name: importlib.import_module(f"docs.studies.reproduction.{name}")
        for name in names
        if not name.startswith("_")
    }
    return {name: module.report for name, module in modules.items() if hasattr(module, "report")}


def with_tables_as_files(name, text):
    """Write each long table to a CSV file, and return the text with a directive in its place."""
    for old in TABLES.glob(f"{name}-*.csv"):
        old.unlink()
    paragraphs = []
    number = 0
    for paragraph in text.split("\n\n"):
        lines = paragraph.splitlines()
        if not paragraph.startswith("| ") or len(lines) - 2 <= MOST_ROWS_IN_A_PAGE:
            paragraphs.append(paragraph)
            continue
        number += 1
        path = TABLES / f"{name}-{number}.csv"
        header, _, *rows = [line[2:-2].split(" | ") for line in lines]
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])
        options = f":file: {path.relative_to(DOCS).as_posix()}\n:header-rows: 1\n:class: figures"
        paragraphs.append(f"```{{csv-table}}\n{options}\n```")
    return "\n\n".join(paragraphs)


def write(name, text):
    text = with_tables_as_files(name, text)
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    for page in DOCS.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(begin)
        if found and end in rest:
            page.write_text(f"{before}{begin}\n{text}\n{rest[rest.index(end) :]}", encoding="utf-8")
            return
    sys.exit(f"No page under docs/ has {begin} and {end}.")


def main():
    known = studies()
    parser = argparse.ArgumentParser("python -m docs.studies.reproduction", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; by default every core")
    parser.add_argument("--replications", type=int, help="at most this many, for a quick look")
    parser.add_argument("--cache", type=Path, help="keep finished cells here, and reuse them")
    parser.add_argument("--write", action="store_true", help="also update the pages under docs/")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no study {unknown[0]}; choose from {', '.join(known)}")
    if options.write and options.replications:
        parser.error("the pages state the full replication counts, so --write takes no limit")
    run = Runner(options.jobs, options.replications, options.cache)
    for name in options.names or known:
        text = known[name](run)
        print(text, end="\n\n", flush=True)
        if options.write:
            write(name, text)


if __name__ == "__main__":
    main()
