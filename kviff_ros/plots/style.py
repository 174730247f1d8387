"""What all pictures share. RViz and the page take their colours from here, so it does not load Matplotlib."""

from pathlib import Path
from typing import TYPE_CHECKING

from kviff_ros.core.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, MUTED, GRID, PAPER = "#1F2430", "#667085", "#E4E7EC", "#FAFBFC"
VALUE_LABELS = {"linear": "amplitude", "db": "level (dB)", "counts": "counts"}
STILLS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# The targets' colours stay apart under the common kinds of colour blindness. Six are from Okabe and Ito's palette, and
# two from Paul Tol's.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#332288", "#999933")


def plain(text: str) -> str:
    """A name as Matplotlib shows it letter for letter, on one line and not as a formula."""
    return "".join(character if character.isprintable() else " " for character in text).replace("$", r"\$")


def shortened(name: str, most: int) -> str:
    """`plain`, and without its middle if it is longer than `most`: addresses differ at the end."""
    return plain(name if len(name) <= most else name[: (most - 1) // 2] + "…" + name[-(most // 2) :])


def tidy(axes: "Axes") -> None:
    """Give axes a faint frame and grid, so that the data stands out."""
    axes.set_facecolor(PAPER)
    axes.set_axisbelow(True)
    axes.grid(color=GRID, linewidth=0.8)
    axes.tick_params(which="both", length=0, labelsize=10, labelcolor=MUTED)
    axes.spines[:].set_color(GRID)


def check_suffix(path: Path | str, suffixes: tuple[str, ...]) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot draw to {path}: the name must end in one of {', '.join(suffixes)}")


def target_colour(target: int) -> str:
    """A target's colour by its id, as #RRGGBB."""
    return COLOURS[target % len(COLOURS)]
