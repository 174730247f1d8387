"""Fill the manual's tables from the declarations and from the benchmarks' results. `make docs` runs this."""

import json
import re
from pathlib import Path

from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.parameters import NODE, TRACKER

PAGES = [Path(__file__).parents[1] / "README.md", *sorted(Path(__file__).parent.glob("*.md"))]
RESULTS = Path(__file__).parents[1] / "benchmarks" / "results.json"
TABLES = {"tracker": TRACKER, "node": NODE}


def allowed(declaration: Declaration) -> str:
    """The choices or the range, in short. The default shows whether it is a list, and a whole number."""
    text = declaration.allowed.removeprefix("one of ").replace("a number from -1e+12 to 1e+12", "number")
    return re.sub(r"a (?:whole )?number from (\S+) to (\S+)", r"\1…\2", text).replace("true or false", "boolean")


def row(declaration: Declaration) -> str:
    cells = (
        f"`{declaration.name}`",
        f"`{json.dumps(declaration.default)}`",
        allowed(declaration),
        declaration.help + (" **Live.**" if declaration.live else ""),
    )
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n"


def block(name: str) -> str:
    """What stands between `<!-- NAME -->` and `<!-- end -->`."""
    first, second = name.split()
    if first == "results":
        return "".join(
            f"{line}\n" for line in json.loads(RESULTS.read_text(encoding="utf-8")).get(second, ["Not measured."])
        )
    return "| Name | Default | Allowed | Meaning |\n|---|---|---|---|\n" + "".join(map(row, TABLES[first]))


def updated(page: str) -> str:
    return re.sub(
        r"(<!-- (\S+ \S+) -->\n).*?(?=<!-- end -->)", lambda found: found[1] + block(found[2]), page, flags=re.S
    )


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
