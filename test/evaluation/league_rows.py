"""The league's rows of the office and the flat: `kviff` keeps up with the simple methods, and its ellipses hold."""

import csv
import json
from pathlib import Path

import pytest
from recording_support import DATA, needs_recordings

SITES = {"office": ("ble", ("straight_02", "straight_05", "rectangular_with_rotation")), "flat": ("flat", ("robot",))}
WORST_RATIO = {True: 1.2, False: 1.25}  # by whether the calibration had a truth


def joined(walks, name, column, out):
    """The walks' files as one, in which each walk is a tag of its own."""
    rows = []
    for walk in walks:
        with (walk / name).open() as file:
            rows += [row | {column: walk.name} for row in csv.DictReader(file)]
    with (out / name).open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: float(row["time"])))


@needs_recordings
@pytest.mark.parametrize("site", SITES)
def test_a_real_site_is_tracked_about_as_well_as_by_the_best_simple_method(site, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    import league

    folder, walks = SITES[site]
    for name in ("sensors.csv", "calibration"):
        (tmp_path / name).symlink_to(DATA / folder / name)
    (tmp_path / "site.json").write_text(json.dumps({"scale": "db", "period": 1, "score": "position"}))
    (tmp_path / "scored").mkdir()
    for name, column in (("readings.csv", "tag"), ("truth.csv", "target")):
        joined([DATA / folder / walk for walk in walks], name, column, tmp_path / "scored")

    entries = league.entries_of(tmp_path)
    assert [(entry.with_truth, entry.failure) for entry in entries] == [(True, ""), (False, "")]
    for entry in entries:
        assert entry.ratio <= WORST_RATIO[entry.with_truth], entry.row()
        assert entry.scores[league.KVIFF].coverage >= 0.85, entry.row()
