"""Which variables have differences that may instrument the level equation.

System GMM assumes that the response and each ``pred()`` or ``endog()`` variable have a constant
covariance with the entity effect, so that their differences have none (Blundell and Bond 1998).
That carries over to a linear function of them with time-invariant coefficients, such as ``L.y:f``.
It does not carry over to ``L.y:post`` or to ``I(L.y ** 2)``.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum

from dynpanel.formula.spec import Spec
from dynpanel.formula.terms import Across, Code, Node, Product, Term, Variable

_LINEAR_FUNCTIONS = {"I", "center", "standardize", "scale"}


class _Form(IntEnum):
    """How an expression moves over time. A sum has the highest form of its parts."""

    CONSTANT = 0
    EXOGENOUS = 1  # it moves, but reads no variable that is assumed stationary
    LINEAR = 2
    NONLINEAR = 3


@dataclass(frozen=True)
class _Assumed:
    """The expressions that are assumed stationary, and the columns behind them."""

    moving: Collection[str]  # the columns that vary within entities
    expressions: frozenset[str] = frozenset()
    columns: frozenset[str] = frozenset()

    def adding(self, tree: ast.expr) -> "_Assumed":
        """Assume one more expression stationary, and its columns if it is linear in them."""
        columns = _columns(tree) & set(self.moving)
        plain = {ast.dump(ast.Name(name, ast.Load())) for name in columns}
        expressions = self.expressions | {ast.dump(tree)}
        if _Assumed(self.moving, frozenset(plain)).form(tree) is _Form.LINEAR:
            expressions |= plain
        return _Assumed(self.moving, expressions, self.columns | columns)

    def form(self, tree: ast.expr) -> _Form:
        """Return the form of an expression."""
        if ast.dump(tree) in self.expressions:
            return _Form.LINEAR
        if isinstance(tree, ast.Name):
            if tree.id in self.columns:
                return _Form.NONLINEAR  # as y is in log(y)
            return _Form.EXOGENOUS if tree.id in self.moving else _Form.CONSTANT
        parts = [self.form(part) for part in _operands(tree)]
        highest = max(parts, default=_Form.CONSTANT)
        if highest is not _Form.LINEAR or _is_linear_operation(tree, parts):
            return highest
        return _Form.NONLINEAR

    def has_part_in(self, tree: ast.expr) -> bool:
        """Say whether an expression is built from what is already assumed stationary."""
        if any(ast.dump(part) in self.expressions for part in ast.walk(tree)):
            return True
        return _columns(tree) & set(self.moving) <= self.columns


def without_level_instrument(spec: Spec, time: str, varying: Collection[str]) -> set[Term]:
    """Return the variables of ``spec.history`` whose differences may carry the entity effect.

    ``varying`` are the columns of the data, other than the time, that vary within entities.
    """
    moving = {_identifier(name) for name in (*varying, time)}
    assumed = _Assumed(moving)
    for response in spec.responses:
        assumed = assumed.adding(_tree(response.node))
    # A marked log(x) or k / n is a variable in its own right, unless it is built from another.
    for variable in sorted(spec.marked, key=lambda term: len(str(term))):
        tree = _tree(variable.node)
        derived = assumed.has_part_in(tree) or _is_product(tree, moving) or time in variable.columns
        if not derived:
            assumed = assumed.adding(tree)
    return {
        variable
        for variable, _ in spec.history
        if assumed.form(_tree(variable.node)) is not _Form.LINEAR
    }


def _is_linear_operation(tree: ast.expr, parts: list[_Form]) -> bool:
    if isinstance(tree, ast.UnaryOp):
        return isinstance(tree.op, ast.UAdd | ast.USub)
    if not isinstance(tree, ast.BinOp):
        return False
    if isinstance(tree.op, ast.Mult):
        return _Form.CONSTANT in parts
    if isinstance(tree.op, ast.Div):
        return parts[1] is _Form.CONSTANT
    return isinstance(tree.op, ast.Add | ast.Sub)


def _is_product(tree: ast.expr, moving: set[str]) -> bool:
    """Say whether an expression multiplies two things that vary over time."""
    if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult)):
        return False
    sides = [side for side in (tree.left, tree.right) if _columns(side) & moving]
    return len(sides) == 2 or any(_is_product(side, moving) for side in sides)


def _operands(tree: ast.expr) -> list[ast.expr]:
    children = ast.iter_child_nodes(tree)
    values = [child.value if isinstance(child, ast.keyword) else child for child in children]
    return [value for value in values if isinstance(value, ast.expr)]


def _columns(tree: ast.expr) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _identifier(column: str) -> str:
    """Return a Python name for a column, which no function of the formula has."""
    return f"column_{column.encode().hex()}"


def _tree(node: Node) -> ast.expr:
    """Return a factor as a Python expression, without the operations that are linear."""
    return _WithoutLinearCalls().visit(ast.parse(_python(node), mode="eval").body)


def _python(node: Node) -> str:
    """Spell a factor in Python. Lags and differences are left out, and a mean is a constant."""
    if isinstance(node, Variable):
        return _identifier(node.name)
    if isinstance(node, Product):
        return " * ".join(f"({_python(factor)})" for factor in node.factors)
    if isinstance(node, Code):
        words = [part if isinstance(part, str) else f"({_python(part)})" for part in node.parts]
        return " ".join(words)
    if isinstance(node, Across) and node.function != "within":
        return "1"
    return _python(node.child)


class _WithoutLinearCalls(ast.NodeTransformer):
    """Replaces ``I(x)``, ``center(x)`` and the like by ``x``."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in _LINEAR_FUNCTIONS and node.args:
            return node.args[0]
        return node
