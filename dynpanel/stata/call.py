"""The call that a command becomes: one record, which is either written out or run."""

import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

from dynpanel.stata.caveats import Caveat
from dynpanel.stata.changed import Changed
from dynpanel.stata.command import Command
from dynpanel.stata.options import Options, keyword, unsupported, with_suboptions
from dynpanel.stata.variables import Term, shifted, spelled, summed

_WIDTH = 92


@dataclass
class Call:
    """``model.from_formula(formula, data, **options).fit(**fit)``."""

    model: str
    formula: str
    options: dict[str, Any]
    fit: dict[str, Any]
    caveats: list[Caveat] = field(default_factory=list)
    changed: Changed | None = None

    def source(self) -> str:
        """Return the Python that sets ``res``."""
        lines = []
        for caveat in self.caveats:
            lines += [f"# {line}" for line in textwrap.wrap(caveat.finding.finding, _WIDTH)]
        lines += self.changed.source() if self.changed else []
        lines.append(f"res = dp.{self.model}.from_formula(")
        lines += [f"    {_literal(piece)}" for piece in _formula_lines(self.formula)]
        lines[-1] += ","
        arguments = ["changed," if self.changed else "data,", *_keywords(self.options)]
        lines += [f"    {line.rstrip()}" for line in _filled(arguments)]
        fit = " ".join(_keywords(self.fit)).removesuffix(",")
        if len(fit) > _WIDTH:
            fit = "".join(f"\n    {line.rstrip()}" for line in _filled(_keywords(self.fit))) + "\n"
        return "\n".join([*lines, f").fit({fit})\n"])


def _formula_lines(formula: str) -> list[str]:
    """Break a long formula before each part and each instrument, and otherwise between terms."""
    if len(formula) <= _WIDTH:
        return [formula]
    pieces = re.split(r"(?= \| | \+ (?:gmm|iv)\()", formula)
    return [line for piece in pieces for line in _filled(re.split(r" (?=\+ )", piece))]


def _filled(words: list[str]) -> list[str]:
    """Return lines that add up to the words with a blank between each two."""
    lines = [""]
    for word in words:
        if lines[-1] and len(lines[-1]) + len(word) > _WIDTH:
            lines.append("")
        lines[-1] += f"{word} "
    lines[-1] = lines[-1][:-1]
    return lines


def _keywords(options: dict[str, Any]) -> list[str]:
    return [f"{name}={_literal(value)}," for name, value in options.items()]


def _literal(value: Any) -> str:
    """Return ``repr``, but in double quotes where that needs no further escapes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, str) and '"' not in value:
        return f'"{repr(str(value))[1:-1]}"'
    return repr(value)


def formula(response: Term, *summands: str, intercept: bool = True) -> str:
    """Return the first two parts of a formula. Empty summands are left out."""
    right = " + ".join(filter(None, ["" if intercept else "0", *summands]))
    return f"{spelled(response)} ~ {right or '1'}"


def marked(marker: str, terms: list[Term]) -> str:
    """Return the terms in a marker such as ``pred()``, if there are any."""
    return f"{marker}({summed(terms)})" if terms else ""


def response_lags(response: Term, options: Options) -> list[Term]:
    """Return the lags that ``lags()`` asks for, by default the first."""
    return shifted([response], range(1, (options.integer("lags") or 1) + 1))


def covariance(
    command: Command, options: Options, classical: str, suboptions: str = ""
) -> dict[str, Any]:
    """Read ``vce()``, ``robust`` and ``cluster()``. ``classical`` names the default."""
    is_robust = "robust" in options
    cluster = options.one("cluster")
    groups = cluster.argument if cluster else None
    if vce := options.one("vce"):
        kind, rest = with_suboptions(vce, suboptions)[0].cut(r"\s")
        name = keyword(kind, f"{classical} Robust CLuster")
        is_robust |= name == "robust"
        if name == "cluster":
            groups = rest
        elif rest:
            raise unsupported(vce.text)
    if groups is None:
        return {} if is_robust else {"cov_type": "nonrobust"}
    if groups.cut(r"[\s#]")[1]:
        raise unsupported(groups, "Stata's clusters in several ways are not ours. Name one column.")
    return {"cov_type": "cluster", "cov_kwds": {"groups": command.variables.column(groups)}}
