"""Print the papers' tables beside ours, as Markdown.

A study is a module of this package with a function ``report(run)`` that returns Markdown. ``run``
is a `Runner`. With --write, the text replaces what stands between ``<!-- begin NAME -->`` and
``<!-- end NAME -->`` in the pages under docs/.
"""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

from docs.studies.reproduction.shared import Runner

HERE = Path(__file__).parent


def studies():
    names = [module.name for module in pkgutil.iter_modules([str(HERE)])]
    modules = {
        name: importlib.import_module(f"docs.studies.reproduction.{name}")
        for name in names
        if not name.startswith("_")
    }
    return {name: module.report for name, module in modules.items() if hasattr(module, "report")}


def write(name, text):
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    for page in HERE.parents[1].glob("*.md"):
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
