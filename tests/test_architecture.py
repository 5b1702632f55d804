"""Imports point one way, extras stay out, and the public surface is documented."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import dynpanel as dp
from dynpanel import simulation
from dynpanel.formula import api

PACKAGE = Path(dp.__file__).parent
ROOT = Path(__file__).parent.parent
# A layer imports from itself and from those on earlier lines. Top-level modules come first.
LAYERS = [
    {"formula", "datasets"},
    {"panel"},
    {"core"},
    {"saving"},
    {"postestimation"},
    {"base"},
    {"gmm"},
    {"qml", "static"},
    {"two_stage"},
    {"var", "factor"},
    {"simulation"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS, 1) for name in names}
FRONT_DOORS = {PACKAGE / "__init__.py", PACKAGE / "formula" / "api.py"}
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - FRONT_DOORS)


def imports(node):
    """Yield what a module imports when it runs, which leaves out imports for types."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def imported(path):
    return list(imports(ast.parse(path.read_text(encoding="utf-8"))))


def test_imports_point_one_way():
    wrong = []
    for path in SOURCES:
        parts = path.relative_to(PACKAGE).parts
        own, rank = parts[0], RANK[parts[0]] if len(parts) > 1 else 0
        for name in imported(path):
            root, layer, *_ = [*name.split("."), ""]
            if root == "dynpanel" and layer != own and RANK.get(layer, -1) >= rank:
                wrong.append((str(path.relative_to(PACKAGE)), name))
    assert not wrong


def test_one_module_knows_patsy():
    users = [p.name for p in SOURCES if any(n.split(".")[0] == "patsy" for n in imported(p))]
    assert users == ["patsy_bridge.py"]


def test_importing_loads_no_extra():
    extras = ["matplotlib", "joblib", "tqdm", "dask", "distributed", "maketables"]
    code = (
        "import sys, dynpanel, dynpanel.simulation, dynpanel.formula.api; "
        f"print([name for name in {extras} if name in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.strip() == "[]", done.stderr


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dp, dp.datasets, simulation)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_objects_are_documented(name):
    value = PUBLIC[name]
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    assert value.__doc__ and (is_error or ">>>" in value.__doc__)
    assert f"`{name.rpartition('.')[2]}" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def test_every_estimator_has_a_shortcut(empluk):
    shortcuts = {getattr(api, name).__self__ for name in api.__all__}
    assert shortcuts == {value for value in PUBLIC.values() if hasattr(value, "from_formula")}

    def halved(values):
        return values / 2

    model = api.difference_gmm("n ~ L.n + halved(w)", empluk, entity="firm", time="year")
    assert model.exog_names == ["L.n", "halved(w)"]
