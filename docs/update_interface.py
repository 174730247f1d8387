"""Rewrite the parameter tables of interface.md from the declarations. `make docs` runs this."""

import json
import re
from pathlib import Path

from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.node_declarations import PLAYER, SIMULATOR, VIEWER
from kviff_ros.parameters.parameters import NODE, TRACKER

PAGE = Path(__file__).with_name("interface.md")
TABLES = {"tracker": TRACKER, "node": NODE, "simulator": SIMULATOR, "player": PLAYER, "viewer": VIEWER}


def row(declaration: Declaration) -> str:
    allowed = declaration.allowed.removeprefix("one of ").replace("a number from -1e+12 to 1e+12", "a number")
    cells = (
        f"`{declaration.name}`",
        f"`{json.dumps(declaration.default)}`",
        f"a list, each {allowed}" if declaration.is_list else allowed,
        declaration.help + (" **Live.**" if declaration.live else ""),
    )
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n"


def updated(page: str) -> str:
    for name, declarations in TABLES.items():
        table = "| Name | Default | Allowed | Meaning |\n|---|---|---|---|\n" + "".join(map(row, declarations))
        pattern = re.compile(rf"(?<=<!-- {name} parameters -->\n)(.*?)(?=<!-- end -->)", re.S)
        before, _, after = pattern.split(page, maxsplit=1)
        page = before + table + after
    return page


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
