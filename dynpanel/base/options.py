"""Read an estimator's options from its ``__init__``, for ``from_formula`` to show and to check.

An option is declared once, as a keyword of ``__init__``, and described once, under Parameters in
the class's docstring. Tools that run no code read ``signatures.pyi``, which is made from these.
"""

from __future__ import annotations

import difflib
import inspect
import re
from collections.abc import Iterable, Sequence
from functools import cache
from types import FunctionType, MethodType
from typing import Any, ClassVar, NamedTuple, Protocol

from dynpanel._options import listing

_CLUSTER_WORDS = ("cluster", "clusters", "vce", "groups")
_TO_CLUSTER = " To cluster, write fit(cov_type='cluster', cov_kwds={'groups': 'column'})."


class Estimator(Protocol):
    """What is read of a model's class."""

    fit: ClassVar[Any]
    from_formula: ClassVar[Any]

    @classmethod
    def passes_options_to(cls) -> Sequence[type[Estimator]]:
        """Return the models whose options ``__init__`` takes as well."""


class DeclaredOption(NamedTuple):
    """A keyword of ``from_formula``, with the class that declares it."""

    parameter: inspect.Parameter
    declared_by: type[Estimator]


@cache
def _named(function: Any) -> list[inspect.Parameter]:
    """Return a method's parameters, but for ``self`` or ``cls``, ``*args`` and ``**options``."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _declaring(model: type[Estimator]) -> type[Estimator]:
    return next(base for base in model.__mro__ if "__init__" in vars(base))


def model_options(model: type[Estimator]) -> dict[str, DeclaredOption]:
    """Return the estimator's options by name, then those that it passes to other models."""
    found = {
        parameter.name: DeclaredOption(
            parameter.replace(kind=parameter.KEYWORD_ONLY), _declaring(model)
        )
        for parameter in _named(model.__init__)[1:]  # the first is the source
    }
    for other in model.passes_options_to():
        for name, option in model_options(other).items():
            found.setdefault(name, option)
    return found


def _takes_any_option(model: type[Estimator]) -> bool:
    """Say whether ``__init__`` has ``**options``, and its class does not say where they go."""
    takes_more = inspect.getfullargspec(model.__init__).varkw is not None
    passes_on = "passes_options_to" in vars(_declaring(model)) and model.passes_options_to()
    return takes_more and not passes_on


def check_options(model: type[Estimator], given: Iterable[str]) -> None:
    """Refuse an option that the estimator does not take, and list those that it does."""
    declared = model_options(model)
    unknown = next((name for name in given if name not in declared), None)
    if unknown is None or _takes_any_option(model):
        return
    fitted = [model, *model.passes_options_to()]
    of_fit = [parameter.name for kind in fitted for parameter in _named(kind.fit)]
    similar = difflib.get_close_matches(unknown, inspect.signature(model.from_formula).parameters)
    hint = ""
    if unknown in of_fit:
        hint = " It is an option of fit()."
    elif unknown in _CLUSTER_WORDS:
        hint = _TO_CLUSTER
    elif similar:
        hint = f" Did you mean {similar[0]!r}?"
    raise TypeError(
        f"{model.__name__}.from_formula has no option {unknown!r}.{hint} "
        f"Its own options are: {listing(declared, most=20) or 'none'}."
    )


def check_fit_options(model: type[Estimator], fit: Any, given: Iterable[str]) -> None:
    """Refuse an option that this ``fit`` of the estimator does not take, and say where it goes."""
    if fit.__code__.co_flags & inspect.CO_VARKEYWORDS:
        return
    known = [parameter.name for parameter in _named(fit)]
    unknown = next((name for name in given if name not in known), None)
    if unknown is None:
        return
    hint = ""
    if unknown in inspect.signature(model.from_formula).parameters:
        hint = " It is an option of from_formula()."
    elif unknown in _CLUSTER_WORDS:
        hint = _TO_CLUSTER
    raise TypeError(
        f"{model.__name__}.fit has no option {unknown!r}.{hint} "
        f"Its options are: {listing(known, most=20)}."
    )


class _WithOptions(classmethod):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        model: Any = type(instance) if owner is None else owner
        return MethodType(_described(self.__func__, model), model)


def with_options(method: Any) -> Any:
    """Make a class method show, in place of ``**options``, those of the class it is read from."""
    return _WithOptions(method.__func__)


@cache
def _described(shared: FunctionType, model: type[Estimator]) -> FunctionType:
    """Return a copy of the function, with the estimator's signature and docstring.

    A wrapper would add a frame to the call stack, in which ``eval_env`` counts.
    """
    function = FunctionType(
        shared.__code__, shared.__globals__, None, shared.__defaults__, shared.__closure__
    )
    function.__kwdefaults__ = shared.__kwdefaults__
    function.__annotations__ = shared.__annotations__
    function.__qualname__ = f"{model.__qualname__}.{shared.__name__}"
    function.__module__ = model.__module__
    *common, any_other = inspect.signature(shared).parameters.values()
    names = {parameter.name for parameter in common}
    declared = [option for name, option in model_options(model).items() if name not in names]
    parameters = [*common, *(option.parameter for option in declared)]
    if _takes_any_option(model):
        parameters.append(any_other)
    vars(function)["__signature__"] = inspect.Signature(
        parameters, return_annotation=model.__name__
    )
    function.__doc__ = shared.__doc__
    if shared.__doc__ and not _takes_any_option(model):
        function.__doc__ = _docstring(inspect.cleandoc(shared.__doc__), model, declared)
    return function


def _docstring(shared: str, model: type[Estimator], declared: list[DeclaredOption]) -> str:
    """Put the estimator's options in the place of ``**options``, and use its example."""
    opening = shared.partition("\n**options")[0]
    entries = dict.fromkeys(_entry(option, model) for option in declared)
    example = _section(model.__doc__, "Examples") or _section(shared, "Examples")
    return (
        "\n".join([opening, *entries])
        + f"\n\nReturns\n-------\n{model.__name__}\n\nExamples\n--------\n{example}"
    )


def _entry(option: DeclaredOption, model: type[Estimator]) -> str:
    """Return an option's description, from its class or from another in that class's module."""
    name = option.parameter.name
    owner = option.declared_by
    neighbours = getattr(inspect.getmodule(owner), "__dict__", {}).values()
    classes = [c for c in neighbours if isinstance(c, type) and c.__module__ == owner.__module__]
    for source in (model, owner, *classes):
        for entry in re.split(r"\n(?=\S)", _section(source.__doc__, "Parameters")):
            heading = entry.partition("\n")[0].partition(" : ")[0]
            if name in heading.split(", "):
                return entry if issubclass(model, owner) else f"{entry}\n    {_passed(name, model)}"
    return name


def _passed(name: str, model: type[Estimator]) -> str:
    takers = [kind.__name__ for kind in model.passes_options_to() if name in model_options(kind)]
    return f"It is passed on to {listing(takers, 'or')}."


def _section(docstring: str | None, title: str) -> str:
    """Return the text of a numpydoc section, or none if the docstring lacks it."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    return sections.get(title, "").rstrip()
