"""The base through which an estimator shows its options to type checkers and editors.

Those tools run no code, and read ``signatures.pyi`` in place of this file. It has a class for each
estimator, whose ``from_formula`` spells the options out. At run time each is one empty class.
"""


class Signature:
    """Adds nothing at run time."""


def __getattr__(estimator: str) -> type[Signature]:
    if not estimator[:1].isupper():  # tools probe a module for names such as __path__
        raise AttributeError(estimator)
    return Signature
