"""Declarations as ROS parameters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.parameter import Parameter

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import FOR_EACH_FLOOR, inline_sensors
from kviff_ros.nodes.common.arguments import Arguments
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.parameters import DECLARATIONS, PATHS, Parameters, require_known

_SIM_TIME = Declaration("use_sim_time", bool, False, "ROS declares this one itself.")
_ARRAYS = {int: Parameter.Type.INTEGER_ARRAY, float: Parameter.Type.DOUBLE_ARRAY, str: Parameter.Type.STRING_ARRAY}
# Anyone on the domain can set parameters, so those that name code to import or a file never change.
_START_ONLY = ("state_model", *PATHS, *FOR_EACH_FLOOR, "save_file", "state_folder")


def declare(node: BaseNode, arguments: Arguments, own: Sequence[Declaration] = ()) -> dict[str, Any]:
    """Check the start-up values, show them as ROS parameters, and return those that were given.

    A node with declarations of its `own` shows only those, read-only, and the result holds each of them. It accepts
    the tracker's parameters too, so that one file can go to every node.
    """
    known = {**DECLARATIONS, **{declaration.name: declaration for declaration in (*own, _SIM_TIME)}}
    values = {declaration.name: declaration.default for declaration in own}
    for name, value in arguments.values(node.full_name, (*own, _SIM_TIME)).items():
        require_known(name, known)
        values[name] = known[name].check(value)
    node.set_parameters([Parameter("use_sim_time", value=values.pop("use_sim_time", False))])
    for declaration in own or DECLARATIONS.values():
        _show(node, declaration, values.get(declaration.name, declaration.default), read_only=bool(own))
    return values


def changes(values: Mapping[str, Any], requested: Sequence[Parameter]) -> dict[str, Any]:
    """The checked values of a request that differ from the tracker's present ones."""
    changed = {}
    for parameter in requested:
        if (declaration := DECLARATIONS.get(parameter.name)) is None:
            continue
        if parameter.type_ == Parameter.Type.NOT_SET:
            raise InputError(f"{parameter.name} cannot be deleted")
        value = declaration.check(parameter.value)
        if value != values.get(parameter.name, declaration.default):
            if parameter.name in _START_ONLY or (parameter.name == "motion.model" and ":" in value):
                raise InputError(f"{parameter.name} names Python code or a file, so it can be given only at start")
            changed[parameter.name] = value
    return changed


def site_of(values: Mapping[str, Any], faults: Faults | None = None) -> Parameters:
    """The tracker's parameters among those that `declare` gave another node, with the layout inline."""
    return Parameters(inline_sensors({name: values[name] for name in values if name in DECLARATIONS}, Path(), faults))


def _show(node: BaseNode, declaration: Declaration, value: Any, read_only: bool) -> None:
    # Dynamic typing lets `ros2 param set` take 10 for 10.0. The declaration checks the type instead.
    descriptor = ParameterDescriptor(description=declaration.help, dynamic_typing=True, read_only=read_only)
    descriptor.additional_constraints = ("a list, each " if declaration.is_list else "") + declaration.allowed
    if declaration.kind is int:
        descriptor.integer_range = [IntegerRange(from_value=int(declaration.low), to_value=int(declaration.high))]
    elif declaration.kind is float:
        low, high = float(declaration.low), float(declaration.high)
        descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    node.declare_parameter(declaration.name, None if declaration.is_list else value, descriptor, ignore_override=True)
    if declaration.is_list:  # ROS would take an empty list for an array of bytes.
        node.set_parameters([Parameter(declaration.name, _ARRAYS[declaration.kind], list(value))])
