"""The MQTT topics that the bridge publishes, and the check of those that parameters give."""

from urllib.parse import quote

from kviff_ros.core.errors import InputError

_LONGEST = 1024  # characters of a parameter. MQTT allows 65,535 bytes, which leaves room for any escaped tag.


class Topics:
    """The bridge's own topics under `mqtt.prefix`."""

    def __init__(self, prefix: str) -> None:
        self.prefix = checked(prefix.rstrip("/"), "mqtt.prefix")
        self.status, self._targets = f"{self.prefix}/status", f"{self.prefix}/targets/"

    def target(self, name: str) -> str:
        """A name is always one level, and no two names share one: what MQTT reserves is percent-encoded."""
        return self._targets + "".join(c if c.isprintable() and c not in "%/+#" else quote(c, safe="") for c in name)

    def is_own(self, topic: str) -> bool:
        return topic == self.status or topic.startswith(self._targets)


def checked(topic: str, parameter: str, wildcards: bool = False) -> str:
    """Refuse a topic at which a broker would close the connection."""
    if not (0 < len(topic) <= _LONGEST and topic.isprintable()):
        raise InputError(f"{parameter} must be an MQTT topic of 1 to {_LONGEST} printable characters")
    levels = topic.split("/")
    if wildcards:
        levels = [level for level in levels[:-1] if level != "+"] + [levels[-1]] * (levels[-1] not in ("+", "#"))
    if any("+" in level or "#" in level for level in levels):
        rule = "+ must be a whole level, and # the whole last one" if wildcards else "it cannot hold + or #"
        raise InputError(f"{parameter} is {topic!r:.80}, but {rule}")
    return topic
