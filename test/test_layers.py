"""Who may import whom, and what the package offers."""

import ast
from pathlib import Path

import pytest

import kviff_ros

PACKAGE = Path(kviff_ros.__file__).parent
CORE = {"filters", "tracking"}
MAY_IMPORT = {
    "filters": set(),
    "tracking": {"filters"},
    "scenarios": CORE,
    "recordings": CORE,
    "plots": CORE,
    "nodes": CORE | {"scenarios", "recordings", "plots"},
    "cli": CORE | {"scenarios", "recordings", "plots", "nodes"},
}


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
    assert {name[1] for name in found if name[0] == "kviff_ros"} - {layer} <= MAY_IMPORT[layer]
    assert any(name[0] == "rclpy" for name in found) == (layer == "nodes")
