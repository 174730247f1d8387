"""Recordings for the tests of files, bags and commands: small made ones, and where the real ones lie."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from kviff_ros.core.faults import Faults
from kviff_ros.io.source import read_recording
from kviff_ros.parameters.parameters import Parameters

DATA = Path(os.environ.get("KVIFF_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
needs_recordings = pytest.mark.skipif(
    not (DATA / "ble").is_dir(), reason=f"the recordings are not in {DATA}; KVIFF_DATA names their folder"
)
LAYOUT = Parameters({"sensors.ids": ["007", "Küche", "door"], "sensors.x": [0, 4, 0], "sensors.y": [0, 0, 3]})


def saved(folder, content, name="file.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(path, parameters=LAYOUT, columns=None):
    """Every reading as (time, sensor, value), and the count of each kind of fault."""
    faults = Faults()
    frames = list(read_recording(path, parameters, faults, columns))
    return flat(frames), dict(faults.counts)


def flat(frames):
    return [
        (frame.time, sensor, value)
        for frame in frames
        for sensor, value in zip(frame.ids or [None] * len(frame.values), frame.values.tolist(), strict=True)
    ]


def cloud(points, height=1, row_padding=0, stamp=(5, 0), frame_id="map"):
    """A PointCloud2 look-alike that holds a structured array, laid out by NumPy rather than by the code under test."""
    codes = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
    fields = [
        SimpleNamespace(
            name=name,
            offset=offset,
            datatype=codes.get(kind.str[1:], 2),
            count=kind.itemsize if kind.kind == "S" else 1,
        )
        for name, (kind, offset) in points.dtype.fields.items()
    ]
    width, data = len(points) // height, points.tobytes()
    size = width * points.itemsize
    return SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=stamp[0], nanosec=stamp[1]), frame_id=frame_id),
        height=height,
        width=width,
        fields=fields,
        is_bigendian=any(kind.byteorder == ">" for kind, _ in points.dtype.fields.values()),
        point_step=points.itemsize,
        row_step=size + row_padding,
        data=b"".join(data[row * size : (row + 1) * size] + b"\xff" * row_padding for row in range(height)),
    )


def xyzi(rows, kind="<f4"):
    return np.array(rows, [(name, kind) for name in ("x", "y", "z", "intensity")])
