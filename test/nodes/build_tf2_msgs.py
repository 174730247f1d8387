"""Build tf2_msgs/TFMessage into a folder with ROS's own generators, for the ROS wheels, which lack it.

python test/nodes/build_tf2_msgs.py FOLDER && export PYTHONPATH=FOLDER
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import geometry_msgs
import numpy as np

PREFIX, NAME = Path(geometry_msgs.__file__).parents[4], "tf2_msgs"
IDL = """#include "geometry_msgs/msg/TransformStamped.idl"
module tf2_msgs { module msg { struct TFMessage { sequence<geometry_msgs::msg::TransformStamped> transforms; }; }; };
"""
SUPPORTS = ["rosidl_typesupport_fastrtps_c", "rosidl_typesupport_introspection_c"]
RUNTIME = [
    "rosidl_runtime_c",
    "rosidl_typesupport_c",
    "rosidl_typesupport_fastrtps_cpp",
    "rcutils",
    "fastcdr",
    "stdc++",
]
RUNTIME += [*SUPPORTS, *(f"geometry_msgs__{part}" for part in ("rosidl_generator_c", "rosidl_generator_py", *SUPPORTS))]


def generate(work, package):
    """Write the sources, and return them by the part that they belong to."""
    os.environ["AMENT_PREFIX_PATH"] = str(PREFIX)
    from rosidl_generator_c.cli import GenerateC
    from rosidl_generator_py.cli import GeneratePython
    from rosidl_typesupport_c.cli import GenerateCTypesupport
    from rosidl_typesupport_fastrtps_c.cli import GenerateFastRTPSCTypesupport
    from rosidl_typesupport_introspection_c.cli import GenerateIntrospectionCTypesupport

    (work / "msg").mkdir()
    (work / "msg/TFMessage.idl").write_text(IDL)
    sources, seen = {}, set()
    for part, generator, folder in (
        ("rosidl_generator_c", GenerateC("c"), work / NAME),
        (SUPPORTS[0], GenerateFastRTPSCTypesupport("fastrtps_c"), work / NAME),
        (SUPPORTS[1], GenerateIntrospectionCTypesupport("introspection_c"), work / NAME),
        ("dispatch", GenerateCTypesupport("c", typesupport_implementations=SUPPORTS), work / NAME),
        ("python", GeneratePython("py", typesupport_implementations=["rosidl_typesupport_c"]), package),
    ):
        generator.generate(NAME, [f"{work}:msg/TFMessage.idl"], [PREFIX / "share"], folder)
        sources[part] = {path for path in folder.rglob("*") if path.suffix in (".c", ".cpp")} - seen
        seen |= sources[part]
    (package / "__init__.py").touch()
    return sources


def build(package, work):
    sources, libraries = generate(work, package), list(RUNTIME)
    includes = [work, sysconfig.get_path("include"), np.get_include(), PREFIX / "include", *PREFIX.glob("include/*")]

    def link(name, files):
        flags = ["-shared", "-fPIC", "-w", f"-Wl,-soname,{name},-rpath,$ORIGIN,--no-as-needed"]
        flags += [*(f"-I{path}" for path in includes), f"-L{PREFIX}/lib", f"-L{package}"]
        subprocess.run(["gcc", *flags, *files, *(f"-l{x}" for x in libraries), "-o", package / name], check=True)

    # ROS opens each type support by its library's name, and finds these because the module has loaded them.
    for part in ("rosidl_generator_c", *SUPPORTS):
        link(f"lib{NAME}__{part}.so", sources[part])
        libraries.append(f"{NAME}__{part}")
    link(f"{NAME}_s__rosidl_typesupport_c.so", sources["dispatch"] | sources["python"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        build(Path(sys.argv[1]).absolute() / NAME, Path(scratch))
