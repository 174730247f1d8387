"""Who may import whom."""

import ast
from pathlib import Path

import pytest

import kviff_ros

PACKAGE = Path(kviff_ros.__file__).parent
LAYERS = (
    *("core", "parameters", "accel", "filters", "models", "io", "intake", "tracking", "scenarios", "evaluation"),
    *("calibration", "plots", "nodes", "editor", "cli"),
)


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_layer_imports_only_those_below_it(layer):
    found = list(imports(layer))
    assert {name[1] for name in found if name[0] == "kviff_ros"} <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert any(name[0] == "rclpy" for name in found) == (layer == "nodes")
    assert any(name[0] in ("numba", "llvmlite") for name in found) == (layer == "accel")


def test_every_folder_says_what_it_holds():
    assert [path for path in PACKAGE.rglob("__init__.py") if not ast.get_docstring(ast.parse(path.read_text()))] == []
