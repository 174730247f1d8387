"""The league's rows of the office and the flat: `kviff` keeps up with the simple methods, and its ellipses hold."""

import json
from pathlib import Path

import numpy as np
import pytest
from recording_support import DATA, needs_recordings

SITES = {"office": ("ble", ("straight_02", "straight_05", "rectangular_with_rotation")), "flat": ("flat", ("robot",))}
# With a truth and with none. The flat's robot mostly stands under one receiver, which only a map can tell.
WORST_RATIOS = {"office": (1.0, 0.9), "flat": (1.0, 1.65)}


def join(walks, out):
    """Each walk becomes a tag of its own, with its true place at every second from its start."""
    readings = ["time,sensor,value,tag"]
    truth = ["time,target,x,y"]
    for walk in walks:
        readings += [f"{line},{walk.name}" for line in (walk / "readings.csv").read_text().splitlines()[1:]]
        times, x, y = np.loadtxt(walk / "truth.csv", delimiter=",", skiprows=1, usecols=(0, 2, 3)).T
        for time in np.arange(times[0], times[-1]):
            truth.append(f"{time},{walk.name},{np.interp(time, times, x)},{np.interp(time, times, y)}")
    out.mkdir()
    for name, (heading, *rows) in (("readings.csv", readings), ("truth.csv", truth)):
        (out / name).write_text("\n".join([heading, *sorted(rows, key=lambda row: float(row.split(",")[0])), ""]))


@needs_recordings
@pytest.mark.parametrize("site", SITES)
def test_a_real_site_is_tracked_about_as_well_as_by_the_best_simple_method(site, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    import league

    folder, walks = SITES[site]
    for name in ("sensors.csv", "calibration"):
        (tmp_path / name).symlink_to(DATA / folder / name)
    (tmp_path / "site.json").write_text(json.dumps({"scale": "db", "period": 1, "score": "position"}))
    join([DATA / folder / walk for walk in walks], tmp_path / "scored")

    entries = league.entries_of(tmp_path)
    assert [(entry.with_truth, entry.failure) for entry in entries] == [(True, ""), (False, "")]
    for entry, worst in zip(entries, WORST_RATIOS[site], strict=True):
        assert entry.ratio <= worst, entry.row()
        assert entry.scores[league.KVIFF].coverage >= 0.85, entry.row()
