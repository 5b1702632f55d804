"""Imports point one way, private names stay so, and the public surface is documented."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import dynpanel as dp
from dynpanel import simulation
from dynpanel.formula import api
from dynpanel.postestimation.coefficients import Coefficients

PACKAGE = Path(dp.__file__).parent
ROOT = Path(__file__).parent.parent
# A layer imports from itself and from those on earlier lines. Top-level modules come first.
LAYERS = [
    {"tables", "runtime"},
    {"formula", "datasets"},
    {"panel"},
    {"core"},
    {"saving"},
    {"postestimation"},
    {"base"},
    {"gmm"},
    {"qml", "static", "bias_corrected", "predetermined"},
    {"two_stage"},
    {"var", "factor"},
    {"choosing", "simulation", "stata"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS, 1) for name in names}
FRONT_DOORS = {PACKAGE / "__init__.py", PACKAGE / "formula" / "api.py"}
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - FRONT_DOORS)
BY_NAME = {"getattr", "hasattr", "setattr", "delattr"}
# Other packages' names: those of named tuples are public, and the rest have no public form.
FOREIGN_NAMES = {"_replace", "_fields", "_asdict", "_make", "_getframe", "_cov_type"}
# How a rotating panel is laid out. Outside panel/, rows have periods and nothing more.
LAYOUT = {"offsets", "cohorts", "index.period"}
# How the grids of a Dask DataFrame are laid out.
IN_PIECES = (".design.pieces", ".source.pieces", ".are_nested", ".of_piece")
# Members of results that are not public: maketables and statsmodels read the first two, and the
# others override statsmodels' in order to refuse.
ASKED_FOR_BY_NAME = {"to_list", "default_model_infos", "initialize", "t_test_pairwise"}
VAGUE_NAMES = {"own", "_own", "_ROUNDING"}


def name_of(path):
    return path.relative_to(PACKAGE).as_posix()


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in SOURCES}
MODULES = {module_of(path): path for path in SOURCES}


def imported(tree):
    """Return the dotted names that a module imports anywhere, if only for types."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imported_files(path):
    for name in imported(TREES[path]):
        module = name if name in MODULES else name.rpartition(".")[0]
        if module in MODULES and MODULES[module] != path:
            yield MODULES[module]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in FOREIGN_NAMES


def attribute_uses(tree):
    """Yield the owner and the name of each attribute, also where getattr or its kin name it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node, ast.unparse(node.value), node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in BY_NAME:
            owner, name, *_ = node.args
            if isinstance(name, ast.Constant):
                yield node, ast.unparse(owner), name.value


def private_uses(tree):
    """Return the private names used on other objects. A class may use its own on its instances."""
    allowed = set()
    for cls in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        uses = list(attribute_uses(cls))
        defined = {node.name for node in cls.body if isinstance(node, ast.FunctionDef)}
        for node, owner, name in uses:
            if owner == "self" and isinstance(getattr(node, "ctx", None), ast.Store):
                defined.add(name)
        allowed |= {node for node, _, name in uses if name in defined}
    return [
        f"{owner}.{name}"
        for node, owner, name in attribute_uses(tree)
        if is_private(name) and owner not in ("self", "cls", "super()") and node not in allowed
    ]


def layout_uses(tree):
    names = [f"{owner}.{name}" for _, owner, name in attribute_uses(tree)] + imported(tree)
    endings = tuple(f".{word}" for word in LAYOUT)
    return [name for name in names if f".{name}".endswith(endings)]


def piece_uses(tree):
    names = [f".{owner}.{name}" for _, owner, name in attribute_uses(tree)]
    uses = [name[1:] for name in names if name.endswith(IN_PIECES)]
    return uses + [name for name in imported(tree) if name.startswith("dynpanel.panel.grids")]


def vague_names(tree):
    names = (getattr(node, part, None) for node in ast.walk(tree) for part in ("id", "arg", "attr"))
    return sorted(VAGUE_NAMES.intersection(names))


def offences(find, paths):
    return {name_of(path): found for path in paths if (found := find(TREES[path]))}


def test_imports_point_one_way():
    wrong = []
    for path in SOURCES:
        home, *inner = path.relative_to(PACKAGE).parts
        rank = RANK[home] if inner else 0
        for name in imported(TREES[path]):
            root, layer, *_ = [*name.split("."), ""]
            if root == "dynpanel" and layer != home and RANK.get(layer, -1) >= rank:
                wrong.append((name_of(path), name))
    assert not wrong


def test_no_files_import_each_other_in_a_circle():
    graph = {name_of(path): set(map(name_of, imported_files(path))) for path in SOURCES}
    assert "core/fit.py" in graph["base/stored.py"]
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))


def test_a_folder_can_be_taken_in_at_a_glance():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert sizes[PACKAGE] < 10
    assert not {folder: size for folder, size in sizes.items() if size > 20}


def test_no_two_classes_have_one_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_no_variable_has_a_name_that_says_nothing():
    assert not offences(vague_names, SOURCES)


def test_no_import_is_for_types_only():
    assert not [name_of(p) for p in SOURCES if "TYPE_CHECKING" in p.read_text(encoding="utf-8")]


def test_no_private_attribute_of_another_object_is_used():
    """Only the accessors of results do so, each beside the class that it reads."""
    assert offences(private_uses, SOURCES) == {
        "base/results.py": ["results._summary_tests"],
        "postestimation/coefficients.py": ["results._state", "results._report"],
    }


def test_no_private_name_is_imported():
    def private_imports(tree):
        names = [name for name in imported(tree) if name.startswith("dynpanel.")]
        return [n for n in names if n not in MODULES and is_private(n.rpartition(".")[2])]

    assert not offences(private_imports, SOURCES)


def test_only_the_panel_home_knows_of_offsets_and_cohorts():
    assert not offences(layout_uses, [p for p in SOURCES if PACKAGE / "panel" not in p.parents])


def test_one_module_leads_to_the_dask_folder():
    dask = PACKAGE / "panel" / "dask"
    outside = [path for path in SOURCES if path.parent != dask]
    doors = [name_of(p) for p in outside if any(f.parent == dask for f in imported_files(p))]
    assert doors == ["panel/read/any_table.py"]


def test_only_the_panel_home_knows_that_grids_may_lie_in_pieces():
    assert not offences(piece_uses, [p for p in SOURCES if PACKAGE / "panel" not in p.parents])


@pytest.mark.parametrize(
    ("find", "code", "found"),
    [
        (private_uses, "results._state", ["results._state"]),
        (private_uses, "hasattr(fit, '_gain')", ["fit._gain"]),
        (private_uses, "class A:\n def f(self): self._first._design", ["self._first._design"]),
        (private_uses, "class A:\n def f(self, other): self._x = other._x", []),
        (layout_uses, "design.index.offsets[0]", ["design.index.offsets"]),
        (layout_uses, "index.period", ["index.period"]),
        (layout_uses, "rows.period", []),
        (piece_uses, "model.source.pieces is None", ["model.source.pieces"]),
        (piece_uses, "from dynpanel.panel.grids import total", ["dynpanel.panel.grids.total"]),
        (vague_names, "lambda own: _ROUNDING", ["_ROUNDING", "own"]),
        (imported, "if TYPE_CHECKING:\n from a import b", ["a.b"]),
    ],
)
def test_the_rules_find_what_breaks_them(find, code, found):
    assert find(ast.parse(code)) == found


def test_no_code_changes_the_warning_filters_and_one_module_warns():
    def uses(tree):
        names = [f"{owner}.{name}" for _, owner, name in attribute_uses(tree)] + imported(tree)
        return [name for name in names if name.startswith("warnings.")]

    assert offences(uses, SOURCES) == {"findings.py": ["warnings.warn"]}


def test_one_module_knows_patsy():
    users = [p.name for p in SOURCES if any(n.split(".")[0] == "patsy" for n in imported(TREES[p]))]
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


def offered(cls):
    """Return the public names that an editor finds in the source of a class and its ancestors."""
    names = set()
    for ancestor in cls.__mro__:
        names |= {*vars(ancestor), *inspect.get_annotations(ancestor)}
        if ancestor.__module__ in MODULES:
            tree = TREES[MODULES[ancestor.__module__]]
            (source,) = (n for n in tree.body if getattr(n, "name", "") == ancestor.__name__)
            names |= {name for _, owner, name in attribute_uses(source) if owner == "self"}
    return {name for name in names if not name.startswith("_")}


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def test_completion_shows_only_what_the_manual_lists():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(?:\w+\.)*(\w+)", manual))
    classes = [cls for cls in descendants(Coefficients) if cls.__module__ in MODULES]
    shown = set().union(*map(offered, classes))
    assert {"summary", "nobs", "irf", "draws"} <= shown
    assert shown - listed == ASKED_FOR_BY_NAME
    assert all(cls.__dir__ is object.__dir__ for cls in classes)


def test_every_estimator_has_a_shortcut(empluk):
    shortcuts = {getattr(api, name).__self__ for name in api.__all__}
    assert shortcuts == {value for value in PUBLIC.values() if hasattr(value, "from_formula")}

    def halved(values):
        return values / 2

    model = api.difference_gmm("n ~ L.n + halved(w)", empluk, entity="firm", time="year")
    assert model.exog_names == ["L.n", "halved(w)"]
