"""The tally of what was left out or went wrong, behind the diagnostics and the summary of `kviff track`."""

from collections import Counter
from collections.abc import Callable


class Faults:
    """Counts faults by kind, and keeps the latest explanation of each kind.

    Attributes:
        counts: Occurrences by kind. A kind is a short fixed phrase such as "unknown sensor", never data.
        messages: The latest explanation by kind.
        listener: Called with the kind and the explanation at every report.
    """

    def __init__(self, listener: Callable[[str, str], None] | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self.messages: dict[str, str] = {}
        self.listener = listener

    def report(self, kind: str, message: str, count: int = 1) -> None:
        self.counts[kind] += count
        self.messages[kind] = message
        if self.listener is not None:
            self.listener(kind, message)
