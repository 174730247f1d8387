"""Telling apart the devices behind an id that stands for a whole class of them, such as apple:findmy."""

from collections import Counter
from dataclasses import dataclass, field

from kviff_ros.core.faults import Faults

HANDOVER = 10.0  # Seconds of silence after which an id passes to a newer address: two of ESPresense's reports.
# After a device has changed its address, a receiver may still report the old one once or twice. It never does so often.
_LATE_REPORTS = 3
_FORGET = 600.0  # Seconds after which an address is forgotten. Most devices change theirs within 15 minutes.
_MOST_IDS = 10_000


@dataclass
class _Address:
    last: float = 0.0
    late: Counter[str] = field(default_factory=Counter)  # By receiver, its reports since a newer address appeared.


class SharedIds:
    """One device that changes its address keeps its id. Two at once are each called ID@ADDRESS from then on."""

    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._addresses: dict[str, dict[str, _Address]] = {}  # Of each id, in order of first appearance.
        self._shared: set[str] = set()

    def name(self, tag: str, address: str, sensor: str, time: float) -> str | None:
        """What to call the device, or None while it may be either a second device or the first under a new address."""
        if tag not in self._shared:
            known = self._addresses.pop(tag, {})
            known = {key: entry for key, entry in known.items() if abs(time - entry.last) < _FORGET}
            self._addresses[tag] = known
            if len(self._addresses) > _MOST_IDS:
                del self._addresses[next(iter(self._addresses))]
            entry = known.setdefault(address, _Address())
            entry.last = time
            entry.late[sensor] += address != next(reversed(known))
            if entry.late[sensor] < _LATE_REPORTS:
                holder = next(key for key, other in known.items() if time - other.last < HANDOVER)
                return tag if holder == address else None
            self._shared.add(tag)
            advice = "enrol the one that you mean, or list it in targets.tags by that name"
            self._faults.report("shared id", f"several devices are {tag!r:.60}, so each is now ID@ADDRESS; {advice}")
        return f"{tag}@{address}"
