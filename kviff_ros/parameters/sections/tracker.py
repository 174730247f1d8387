"""The tracker's parameters as one tree."""

from dataclasses import dataclass

from kviff_ros.parameters.declaration import declared
from kviff_ros.parameters.sections.filtering import FilterSection
from kviff_ros.parameters.sections.sensors import SensorsSection, SignalSection
from kviff_ros.parameters.sections.site import FloorSection, MapSection, SiteSection
from kviff_ros.parameters.sections.targets import MotionSection, TargetsSection

FORMAT_VERSION = 1


@dataclass(frozen=True)
class TrackerSection:
    format_version: int = declared(
        FORMAT_VERSION, "The version of the parameter format that the file was written in.", 1, FORMAT_VERSION
    )
    area: tuple[float, ...] = declared(
        (),
        "x_min, y_min, x_max, y_max of where targets are looked for. Empty: the sensors' bounding box with a margin.",
        longest=4,
    )
    state_model: str = declared(
        "",
        "module:name of a whole state-space Model to filter instead of targets. Its channels are the sensors, in "
        "layout order.",
    )
    filter: FilterSection = FilterSection()
    motion: MotionSection = MotionSection()
    targets: TargetsSection = TargetsSection()
    signal: SignalSection = SignalSection()
    sensors: SensorsSection = SensorsSection()
    map: MapSection = MapSection()
    floor: FloorSection = FloorSection()
    site: SiteSection = SiteSection()
