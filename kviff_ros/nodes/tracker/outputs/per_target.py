"""The topics and the tf frame that a target has to itself: each summed target, and each tag in `targets.tags`."""

import hashlib
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Header, String

from kviff_ros.core import limits
from kviff_ros.core.estimate import Estimate, Target
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.core.tags import TagSelection
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.nodes.common import messages
from kviff_ros.nodes.common.base import DEPTH, BaseNode, tf_message
from kviff_ros.nodes.tracker.outputs.live_tags import LATE
from kviff_ros.parameters.parameters import Parameters

_UNFIT = re.compile(rb"[^A-Za-z0-9_]|_(?=x[0-9a-f]{2})")
_LONGEST = 100  # characters, which leaves a ROS name's other 147 to the namespace and the node


def target_name(label: str) -> str:
    """A part of a ROS name for an id or a tag, different for each. A byte that a name cannot hold becomes _xHH."""
    encoded = label.encode(errors="surrogatepass")
    name = _UNFIT.sub(lambda unfit: b"_x%02x" % unfit[0][0], encoded).decode()
    if len(name) > _LONGEST:
        name = name[:_LONGEST] + hashlib.sha256(encoded).hexdigest()[:16]
    return f"target_{name}"


class _Topics:
    """One target's publishers, by the last part of their names."""

    def __init__(self, node: BaseNode, label: str, kinds: dict[str, Any]) -> None:
        name = target_name(label)
        self.publishers = {part: node.create_publisher(kind, f"~/{name}/{part}", DEPTH) for part, kind in kinds.items()}
        self.frame = f"{node.full_name[1:]}/{name}"  # /tf is shared by all trackers.
        self.last_transform = -math.inf


class PerTarget:
    """Opens a target's topics when it appears, and closes them when it goes."""

    def __init__(self, node: BaseNode, parameters: Parameters, faults: Faults) -> None:
        self._node, self._faults = node, faults
        self._site = LocalFrame(parameters.site.origin) if parameters.site.origin else None
        self._kinds: dict[str, Any] = {"odom": Odometry}
        self._kinds |= {"fix": NavSatFix} if self._site else {}
        self._kinds |= {"room": String} if parameters.floor.rooms else {}
        self._tf = node.create_publisher(kind, "/tf", DEPTH) if (kind := tf_message()) else None
        targets = parameters.targets
        self._selection, self._any_listed = TagSelection(targets.tags, targets.shard), bool(targets.tags)
        # Opened ahead where the names are known, so that listeners are matched before the first reading.
        exact = [tag for tag in targets.tags if tag in self._selection.exact and self._selection.in_shard(tag)]
        self._lasting = frozenset(exact[: limits.TARGETS] if targets.mode != "summed" else ())
        numbered = map(str, range(targets.count if targets.mode != "tagged" else 0))
        self._topics = {label: _Topics(node, label, self._kinds) for label in {*self._lasting, *numbered}}

    def publish(self, header: Header, estimate: Estimate, heights: Array) -> None:
        table = estimate.table
        if table.names is None:
            labels = dict(enumerate(map(str, table.ids.tolist())))
            self.keep_only(labels.values())
        else:
            listed = self._selection.listed
            labels = {row: name for row, name in enumerate(table.names) if listed(name)} if self._any_listed else {}
        wants_tf, transforms = self._tf and self._tf.get_subscription_count() > 1, []  # One is the node's own.
        fixes: list[tuple[Any, Header, Target, float]] = []
        for row, label in labels.items():
            if (topics := self._topics.get(label) or self._open(label, tag=table.names is not None)) is None:
                continue
            heard = [part for part, publisher in topics.publishers.items() if publisher.get_subscription_count()]
            if not (heard or wants_tf):
                continue
            target, height = estimate.targets[row], float(heights[row])
            own = header
            if target.time != estimate.time:
                own = Header(stamp=messages.stamp_of(target.time), frame_id=header.frame_id)
            if "odom" in heard:
                topics.publishers["odom"].publish(messages.odometry(own, topics.frame, target, height))
            if "room" in heard:
                topics.publishers["room"].publish(String(data=target.room or ""))
            if "fix" in heard:
                fixes.append((topics.publishers["fix"], Header(stamp=own.stamp, frame_id=topics.frame), target, height))
            if wants_tf and not 0 <= topics.last_transform - target.time <= LATE:  # tf2 warns of repeated stamps.
                topics.last_transform = target.time
                transforms.append(messages.transform(own, topics.frame, target.position, height))
        if self._tf and transforms:
            self._tf.publish(self._tf.msg_type(transforms=transforms))
        if self._site and fixes:  # One conversion costs the same for any number of places.
            places = self._site.to_lat_lon(*np.transpose([target.position for _, _, target, _ in fixes]))
            for (publisher, own, target, height), place in zip(fixes, np.transpose(places).tolist(), strict=True):
                publisher.publish(messages.fix(own, target, place[0], place[1], height))

    def keep_only(self, labels: Collection[str]) -> None:
        """Close the topics of all other targets, but for the tags that are listed by their very names."""
        if passing := self._topics.keys() - self._lasting:
            self._close(passing.difference(labels))

    def rewind(self) -> None:
        for topics in self._topics.values():
            topics.last_transform = -math.inf

    def close(self) -> None:
        self._close(set(self._topics))
        if self._tf:
            self._node.destroy_publisher(self._tf)

    def _open(self, label: str, tag: bool) -> _Topics | None:
        if tag and len(self._topics) >= limits.TARGETS:  # Every node on the domain has to discover each topic.
            message = f"only {limits.TARGETS} tags get topics and frames; {label!r:.60} is in ~/targets alone"
            self._faults.report("too many listed tags", message)
            return None
        self._topics[label] = _Topics(self._node, label, self._kinds)
        return self._topics[label]

    def _close(self, labels: set[str]) -> None:
        for label in labels:
            for publisher in self._topics.pop(label).publishers.values():
                self._node.destroy_publisher(publisher)
