"""The floor plan: in from `floor.topic`, and out on `~/floor`. Of several floors, each has a `~/floor_<n>` too."""

from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.mistakes import plan_fits
from kviff_ros.io.messages.transforms import is_same_frame
from kviff_ros.nodes.common.base import BaseNode
from kviff_ros.nodes.common.messages import LATCHED, decode_grid, encode_grid
from kviff_ros.nodes.tracker.diagnostics import Guard
from kviff_ros.tracking.tracker import Tracker


class FloorTopics:
    """Each new grid replaces the plan. A bad one is reported, and leaves the plan as it was."""

    def __init__(self, node: BaseNode, tracker: Tracker, topic: str, guard: Guard) -> None:
        self._node, self._tracker, self._topic, self._frame = node, tracker, topic, tracker.parameters.global_frame_id
        self._publisher = node.create_publisher(OccupancyGrid, "~/floor", LATCHED)
        self._subscription: Any = None
        if topic:
            self._subscription = node.create_subscription(OccupancyGrid, topic, guard(self._on_grid), LATCHED)
        if tracker.floor is not None:
            self._publisher.publish(encode_grid(tracker.floor, self._frame))
        self._storeys = []
        for number, plan in enumerate(tracker.site.plans if len(tracker.site.floors) > 1 else ()):
            if plan is not None:
                self._storeys.append(node.create_publisher(OccupancyGrid, f"~/floor_{number}", LATCHED))
                self._storeys[-1].publish(encode_grid(plan, self._frame, tracker.site.elevations[number]))

    def problems(self) -> list[str]:
        if self._topic and self._tracker.floor is None:
            return [f"no floor plan yet on {self._topic}, whose publisher has to be reliable and transient-local"]
        return []

    def close(self) -> None:
        for publisher in (self._publisher, *self._storeys):
            self._node.destroy_publisher(publisher)
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)

    def _on_grid(self, grid: OccupancyGrid) -> None:
        try:
            if not is_same_frame(frame := grid.header.frame_id, self._frame):
                raise InputError(f"the grid is in the frame {frame!r:.80}, but global_frame_id is {self._frame!r}")
            plan, old = decode_grid(grid), self._tracker.floor
            same_place = old is not None and (old.resolution, old.origin) == (plan.resolution, plan.origin)
            if old is not None and same_place and np.array_equal(old.cells, plan.cells):
                return
            sensors = self._tracker.parameters.sensors
            if plan_fits(plan, self._topic, sensors.names, sensors.places, self._tracker.faults):
                self._tracker.set_floor(plan)
                self._publisher.publish(encode_grid(plan, self._frame))
        except InputError as error:
            self._tracker.faults.report("bad floor plan", f"{self._topic}: {error}")
