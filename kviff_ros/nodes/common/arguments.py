"""A node's command line.

ROS's own YAML parser refuses `[0, 0, 10.5, 8]`, turns the id 000000000101 into 65, and forgets which file a path
stood in. So parameters are taken out of the arguments here, and read by the same code as in `kviff track`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.parameter_file import anchored, read_parameter_values
from kviff_ros.parameters.declaration import Declaration


@dataclass(frozen=True)
class Arguments:
    """A command line in two parts.

    Attributes:
        ros: What is left for ROS: names, remappings and logging.
        sources: Parameter files and `name:=value` rules, in the order given.
    """

    ros: list[str]
    sources: list[Path | str]

    @classmethod
    def split(cls, argv: Sequence[str]) -> "Arguments":
        ros: list[str] = []
        sources: list[Path | str] = []
        words, inside = iter(argv), False
        for word in words:
            if inside and word in ("--params-file", "-p", "--param"):
                if (value := next(words, None)) is None:
                    raise InputError(f"{word} needs a value")
                sources.append(Path(value) if word == "--params-file" else value)
            elif inside or word == "--ros-args":
                inside = word != "--"
                ros.append(word)
            else:
                raise InputError(f"unexpected argument {word!r:.60}; give parameters as --ros-args -p NAME:=VALUE")
        return cls(ros, sources)

    def values(self, node: str, extra: Sequence[Declaration]) -> dict[str, Any]:
        """The values for the node of this full name. Later ones win, and paths come out absolute."""
        values: dict[str, Any] = {}
        for source in self.sources:
            if isinstance(source, Path):
                values |= anchored(read_parameter_values(source, node, extra), source.parent)
            else:
                values |= anchored(_rule(source, node), Path())
        return values


def _rule(rule: str, node: str) -> dict[str, Any]:
    """Read `[node:]name:=value`. Values stay text: each parameter's declaration knows its type."""
    left, separator, text = rule.partition(":=")
    if not separator:
        raise InputError(f"-p needs NAME:=VALUE, not {rule!r:.60}")
    owner, _, name = left.rpartition(":")
    if owner not in ("", node, node.rpartition("/")[2]):
        return {}
    try:
        return {name: yaml.load(text, yaml.BaseLoader) if text.lstrip().startswith(("[", "'", '"')) else text}
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"the value of {name} has an open bracket or quote: {text!r:.60}") from None
