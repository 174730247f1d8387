"""What all pictures share."""

from pathlib import Path

from matplotlib.axes import Axes

from kviff_ros.core.errors import InputError
from kviff_ros.plots.colours import COLOURS

__all__ = ["COLOURS", "GRID", "INK", "MUTED", "PAPER", "STILLS", "check_suffix", "plain", "shortened", "tidy"]

INK, MUTED, GRID, PAPER = "#1F2430", "#667085", "#E4E7EC", "#FAFBFC"
STILLS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def plain(text: str) -> str:
    """A name as Matplotlib shows it letter for letter, on one line and not as a formula."""
    return "".join(character if character.isprintable() else " " for character in text).replace("$", r"\$")


def shortened(name: str, most: int) -> str:
    """`plain`, and without its middle if it is longer than `most`: addresses differ at the end."""
    return plain(name if len(name) <= most else name[: (most - 1) // 2] + "…" + name[-(most // 2) :])


def tidy(axes: Axes) -> None:
    """Give axes a faint frame and grid, so that the data stands out."""
    axes.set_facecolor(PAPER)
    axes.set_axisbelow(True)
    axes.grid(color=GRID, linewidth=0.8)
    axes.tick_params(which="both", length=0, labelsize=10, labelcolor=MUTED)
    axes.spines[:].set_color(GRID)


def check_suffix(path: Path | str, suffixes: tuple[str, ...]) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot draw to {path}: the name must end in one of {', '.join(suffixes)}")
