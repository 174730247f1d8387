"""What is installed, and the reference page."""

import re
import runpy
import subprocess
from xml.etree import ElementTree

import pytest
from ros_support import ROOT


@pytest.fixture
def metadata(monkeypatch):
    given = {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("setuptools.setup", given.update)
    runpy.run_path("setup.py")
    return given


def test_package_xml_and_setup_py_agree(metadata):
    manifest = ElementTree.parse(ROOT / "package.xml")
    for field in ("name", "version", "description", "maintainer", "license"):
        assert manifest.findtext(field) == metadata[field]
    keys = {key.text.removeprefix("python3-").removesuffix("-pip") for key in manifest.iter("exec_depend")}
    renamed = {"pillow": "pil", "pyyaml": "yaml", "torch": "pytorch"}
    assert {renamed.get(name := need.partition(">")[0], name) for need in metadata["install_requires"]} <= keys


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


def test_the_parameter_tables_are_those_of_the_declarations():
    script = runpy.run_path(str(ROOT / "docs/update_interface.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert "| `filter.particles` |" in page
    assert page == script["updated"](page), "run `make docs`"


def test_the_troubleshooting_page_names_every_fault_that_a_node_can_report():
    folders = ("nodes/**/*.py", "intake/*.py", "tracking/**/*.py", "io/messages/*.py")
    code = "".join(path.read_text(encoding="utf-8") for part in folders for path in ROOT.glob(f"kviff_ros/{part}"))
    kinds = set(re.findall(r'\.report\(\s*"([^"]+)"', code))
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    assert "unknown sensor" in kinds
    assert {kind for kind in kinds if f"`{kind}`" not in page} == set()
