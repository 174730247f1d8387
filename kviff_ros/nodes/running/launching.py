"""What the launch files share. Only they import this, since the ROS wheels have no launch."""

import atexit
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_prefix, get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.site import read_site
from kviff_ros.nodes.running.rviz import fitted_configuration
from kviff_ros.plots.zoom import site_box


def shipped(name: str) -> Path:
    return Path(get_package_share_directory("kviff_ros")) / "config" / name


def scratch(name: str) -> Path:
    """A file that lasts as long as the launch."""
    folder = tempfile.mkdtemp(prefix="kviff-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder) / name


def text(context: Any, argument: str) -> str:
    return str(LaunchConfiguration(argument).perform(context))


def is_true(context: Any, argument: str) -> bool:
    return bool(IfCondition(LaunchConfiguration(argument)).evaluate(context))


def existing_file(context: Any, argument: str) -> Path:
    """launch_ros would pass over a missing parameter file, and start the node with the defaults."""
    path = Path(text(context, argument)).expanduser().absolute()
    if not path.exists():
        raise InputError(f"{argument}: there is no file {path}")
    return path


def node(
    name: str, parameters: Sequence[Path | Mapping[str, Any]], namespace: str = "", last: bool = True, called: str = ""
) -> Node:
    """kviff_<name>. If it is the `last` thing of interest, the launch ends with it; otherwise only if it fails."""
    return Node(
        package="kviff_ros",
        executable=f"kviff_{name}",
        name=called or None,
        namespace=namespace or None,
        parameters=list(parameters),
        output="screen",
        sigterm_timeout="15",  # The viewer may be saving.
        on_exit=lambda event, context: [Shutdown()] if (last or event.returncode) and not context.is_shutdown else [],
    )


def web_argument() -> Any:
    return DeclareLaunchArgument("web", default_value="false", description="Serve a live page on this host")


def web(context: Any, parameters: Sequence[Path | Mapping[str, Any]], namespace: str = "") -> list[Any]:
    """If the argument `web` is true: the live page."""
    return [node("web", parameters, namespace, last=False)] if is_true(context, "web") else []


def display(
    context: Any, file: Path, namespace: str = "", sim_time: bool = False, view: Sequence[float] = (), **viewer: str
) -> list[Any]:
    """If the argument `rviz` is true: RViz, or else kviff_viewer, on the site of a tracker's parameter file."""
    if not is_true(context, "rviz"):
        return []
    parameters = load_parameters(file, node=f"{namespace.strip('/')}/kviff_tracker")
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        if not view and (box := site_box(parameters, read_site(parameters).plans)) is not None:
            view = box.ravel().tolist()
        shown = {**viewer, "area": [float(edge) for edge in view]} if view else viewer
        instead = node("viewer", [shown] if shown else [], namespace, last=False)
        return [LogInfo(msg="rviz2 is not installed; kviff_viewer draws instead"), instead]
    file = scratch("kviff.rviz")
    file.write_text(yaml.safe_dump(fitted_configuration(shipped("kviff.rviz"), parameters, view)), encoding="utf-8")
    options = {"arguments": ["-d", str(file)], "parameters": [{"use_sim_time": sim_time}]}
    return [Node(package="rviz2", executable="rviz2", namespace=namespace or None, **options)]
