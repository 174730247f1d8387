"""Build tf2_msgs/TFMessage into a folder with ROS's own generators, for the ROS wheels, which lack it.

python test/nodes/build_tf2_msgs.py FOLDER && export PYTHONPATH=FOLDER
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

PREFIX, NAME = Path(sys.prefix), "tf2_msgs"
IDL = """#include "geometry_msgs/msg/TransformStamped.idl"
module tf2_msgs { module msg { struct TFMessage { sequence<geometry_msgs::msg::TransformStamped> transforms; }; }; };
"""
LIBRARIES = [
    *("rosidl_runtime_c", "rcutils", "fastcdr", "rosidl_typesupport_fastrtps_c", "rosidl_typesupport_fastrtps_cpp"),
    *(f"geometry_msgs__rosidl_{part}" for part in ("generator_c", "generator_py", "typesupport_fastrtps_c")),
]


def generate(work, package):
    os.environ["AMENT_PREFIX_PATH"] = str(PREFIX)
    from rosidl_generator_c.cli import GenerateC
    from rosidl_generator_py.cli import GeneratePython
    from rosidl_typesupport_c.cli import GenerateCTypesupport
    from rosidl_typesupport_fastrtps_c.cli import GenerateFastRTPSCTypesupport

    (work / "msg").mkdir()
    (work / "msg/TFMessage.idl").write_text(IDL)
    # With one implementation named, the type support is linked in instead of being looked for by name.
    for generator, folder in (
        (GenerateC("c"), work / NAME),
        (GenerateFastRTPSCTypesupport("fastrtps_c"), work / NAME),
        (GenerateCTypesupport("c", typesupport_implementations=["rosidl_typesupport_fastrtps_c"]), work / NAME),
        (GeneratePython("py", typesupport_implementations=["rosidl_typesupport_c"]), package),
    ):
        generator.generate(NAME, [f"{work}:msg/TFMessage.idl"], [PREFIX / "share"], folder)
    (package / "__init__.py").touch()


def build(folder):
    package = folder / NAME
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        generate(work, package)
        includes = [work, sysconfig.get_path("include"), np.get_include(), PREFIX / "include"]
        includes += (PREFIX / "include").iterdir()
        sources = [path for root in (work, package) for path in root.rglob("*") if path.suffix in (".c", ".cpp")]
        command = ["gcc", "-shared", "-fPIC", "-w", *(f"-I{path}" for path in includes), *sources, f"-L{PREFIX}/lib"]
        command += [
            *(f"-l{name}" for name in LIBRARIES),
            "-lstdc++",
            "-o",
            package / f"{NAME}_s__rosidl_typesupport_c.so",
        ]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]).absolute())
