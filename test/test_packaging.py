"""What is installed, and that setup.py, package.xml and the manual ask for what the code imports."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
MANIFEST = ElementTree.parse(ROOT / "package.xml")
KEYS = {key.text for key in MANIFEST.iter("exec_depend")}
# Where the name on PyPI is not that of the module, or of the rosdep key.
BY_MODULE = {"PIL": "pillow", "llvmlite": "numba", "paho": "paho-mqtt", "xstatic": "XStatic-Leaflet", "yaml": "pyyaml"}
BY_KEY = {"pil": "pillow", "pytorch": "torch", "yaml": "pyyaml"}


def names(requirements):
    return {Requirement(line).name for line in requirements}


def on_pypi(keys):
    short = (key.removeprefix("python3-").removesuffix("-pip") for key in keys if key.startswith("python3-"))
    return {BY_KEY.get(name, name) for name in short}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


@pytest.fixture
def metadata(monkeypatch):
    given = {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("setuptools.setup", given.update)
    runpy.run_path("setup.py")
    return given


def test_package_xml_and_setup_py_agree(metadata):
    for field in ("name", "version", "description", "maintainer", "license"):
        assert MANIFEST.findtext(field) == metadata[field]
    assert on_pypi(KEYS) == names(metadata["install_requires"])


def test_all_that_the_code_imports_is_declared(metadata):
    files = [path for folder in ("kviff_ros", "launch", "examples") for path in (ROOT / folder).rglob("*.py")]
    modules = {name for path in files for name in imported(path)} - sys.stdlib_module_names - {"kviff_ros"}
    extras = metadata["extras_require"]
    declared = names(metadata["install_requires"] + extras["mqtt"] + extras["web"])
    assert {BY_MODULE.get(module, module) for module in modules - KEYS} == declared


def test_the_manual_takes_from_pip_what_rosdep_does_not_bring(metadata):
    page = (ROOT / "docs/install.md").read_text("utf-8").replace("\\\n", " ")
    skipped = set(re.search(r'--skip-keys +"(.*?)"', page)[1].split())
    from_pip = set(shlex.split(re.search(r'^pip install "numpy==.*', page, re.M)[0]))
    extras = metadata["extras_require"]
    needed = [line for line in metadata["install_requires"] if Requirement(line).name not in on_pypi(KEYS - skipped)]
    assert skipped <= KEYS
    assert {*needed, *extras["mqtt"], *extras["web"]} <= from_pip


def test_a_build_holds_every_file_of_the_package(tmp_path):
    steps = ["egg_info", "--egg-base", tmp_path, "build", "--build-base", tmp_path, "--build-lib", tmp_path / "lib"]
    subprocess.run([sys.executable, "setup.py", "--quiet", *steps], cwd=ROOT, check=True, capture_output=True)

    def files(root):
        paths = (path for path in (root / "kviff_ros").rglob("*") if path.is_file())
        return {path.relative_to(root).as_posix() for path in paths if "__pycache__" not in path.parts}

    assert "kviff_ros/nodes/web/static/index.html" in files(ROOT)
    assert files(tmp_path / "lib") == files(ROOT)


def test_each_shim_passes_its_arguments_to_the_console_script_of_its_name(metadata, tmp_path):
    prefix = tmp_path / "a prefix"
    scripts = {line.split()[0] for line in metadata["entry_points"]["console_scripts"]} - {"kviff"}
    shims = [ROOT / path for path in dict(metadata["data_files"])["lib/kviff_ros"]]
    assert {shim.name for shim in shims} == scripts
    for folder in ("bin", "lib/kviff_ros"):
        (prefix / folder).mkdir(parents=True)
    for shim in shims:
        (prefix / "bin" / shim.name).write_text(f'#!/bin/sh\necho "{shim.name} $2"\n')
        (prefix / "bin" / shim.name).chmod(0o755)
        (installed := prefix / "lib/kviff_ros" / shim.name).symlink_to(shim)  # As colcon's --symlink-install does.
        assert subprocess.check_output([installed, "-p", "a b"], text=True) == f"{shim.name} a b\n"
