"""A run as a GIF that is small enough for a web page."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from kviff_ros.plots.scene.figure import Scene
from kviff_ros.plots.scene.history import Moment, Snapshot, Thinned

MOST_BYTES = 1_950_000
_MOST_PICTURES, _DPI, _COLOURS = 120, 80, 127
_STEP_MS, _HOLD_MS = 100, 2000


class Movie:
    """Feeds a scene, and keeps evenly spaced snapshots of it. Nothing is drawn until the end."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._snapshots: Thinned[Snapshot | None] = Thinned(_MOST_PICTURES)

    def add(self, frame: Moment) -> None:
        self._scene.add(frame)
        self._snapshots.add(self._scene.history.snapshot() if self._snapshots.keeps_next else None)

    def save(self, path: Path | str) -> None:
        """Write a looping GIF, with as many of the snapshots as fit into MOST_BYTES."""
        pictures = self._render([*filter(None, self._snapshots.items()[:-1]), self._scene.history.snapshot()])
        count = len(pictures)
        while len(gif := _encode(pictures, count)) > MOST_BYTES and count > 1:
            count = max(1, int(count * 0.93 * MOST_BYTES / len(gif)))
        Path(path).write_bytes(gif)

    def _render(self, snapshots: list[Snapshot]) -> list[Image.Image]:
        figure = self._scene.figure
        window, dpi, size = figure.canvas, figure.dpi, figure.get_size_inches()
        canvas = FigureCanvasAgg(figure)
        figure.set_dpi(_DPI)
        figure.set_size_inches(*Scene.SIZE, forward=False)

        def picture(snapshot: Snapshot) -> Image.Image:
            self._scene.draw(snapshot)
            canvas.restore_region(background)
            for artist in self._scene.moving_parts():
                figure.draw_artist(artist)
            return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

        try:
            with self._scene.fitted_to(snapshots):
                background = _background(canvas, self._scene.moving_parts())
                # With one palette and no dithering, what stands still has the same pixels and is stored once.
                palette = _Palette([picture(snapshot) for snapshot in snapshots[:: -1 - len(snapshots) // 6]])
                return [palette.apply(picture(snapshot)) for snapshot in snapshots]
        finally:
            figure.set_canvas(window)
            figure.set_dpi(dpi)
            figure.set_size_inches(size[0], size[1], forward=False)


def _background(canvas: FigureCanvasAgg, moving: list[Artist]) -> Any:
    """The ticks, the legend and all else that stands still, which would take half of each picture's time."""
    shown = [artist for artist in moving if artist.get_visible()]
    for artist in shown:
        artist.set_visible(False)
    canvas.draw()
    for artist in shown:
        artist.set_visible(True)
    return canvas.copy_from_bbox(canvas.figure.bbox)


class _Palette:
    """The colours of some sample pictures. Pillow's own mapping is approximate, and would turn white to grey."""

    def __init__(self, samples: list[Image.Image]) -> None:
        pixels = np.concatenate([_packed(sample).ravel() for sample in samples])
        colours, counts = np.unique(pixels, return_counts=True)
        commonest = _unpacked(colours[np.argsort(-counts)[: _COLOURS // 3]])
        spread = Image.fromarray(_unpacked(colours)[None]).quantize(_COLOURS - len(commonest))
        self._colours = np.concatenate([commonest, np.unique(np.asarray(spread.convert("RGB"))[0], axis=0)])
        self._index = np.full(2**24, _COLOURS, np.uint8)

    def apply(self, picture: Image.Image) -> Image.Image:
        pixels = _packed(picture)
        new = np.unique(pixels[self._index[pixels] == _COLOURS])
        differences = _unpacked(new)[:, None].astype(np.int32) - self._colours
        self._index[new] = (differences**2).sum(axis=2).argmin(axis=1)
        indexed = Image.fromarray(self._index[pixels])
        indexed.putpalette(self._colours.tobytes())
        return indexed


def _packed(picture: Image.Image) -> np.ndarray:
    return np.asarray(picture.convert("RGBA")).view("<u4")[..., 0] & 0xFFFFFF


def _unpacked(colours: np.ndarray) -> np.ndarray:
    return np.stack([colours & 255, colours >> 8 & 255, colours >> 16], axis=-1).astype(np.uint8)


def _encode(pictures: list[Image.Image], count: int) -> bytes:
    chosen = [pictures[round(index)] for index in np.linspace(len(pictures) - 1, 0, count)[::-1]]
    step = 10 * round(_STEP_MS * len(pictures) / count / 10)  # GIF counts hundredths of a second.
    gif = BytesIO()
    durations = [step] * (count - 1) + [_HOLD_MS]
    chosen[0].save(gif, "GIF", save_all=True, append_images=chosen[1:], duration=durations, loop=0, optimize=True)
    return gif.getvalue()
