"""`kviff track` on a small site in degrees, where two tags stand still and a third walks."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from kviff_ros.cli.main import main
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.io.formats.parameter_file import write_parameters
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.models.floor_plan import FloorPlan

SITE = LocalFrame((50, 14))
SENSORS = np.array([(x, y) for x in (-6, 0, 6) for y in (-5, 5)], float)
TAGS = {
    "007": lambda t: (-3, 1),
    "=keys": lambda t: (4, -2),
    "walker": lambda t: (4 * np.cos(t / 4), 3 * np.sin(t / 4)),
}
LAW = {"sensors.scale": "db", "signal.amplitude": 1e-4, "signal.exponent": 2, "sensors.noise": 1, "motion.noise": 1}


def write(name, heading, rows):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([heading.split(","), *rows])


def write_readings(delays=(0,) * 6):
    rng, rows = np.random.default_rng(0), []
    for second in range(24):
        for turn, (tag, place) in enumerate(TAGS.items(), 1):
            time = second + turn / 100
            levels = -40 - 20 * np.log10(np.hypot(*(SENSORS - place(time)).T) + 0.1) + rng.normal(0, 1, 6)
            rows += [(round(time + delays[s], 2), f"s{s}", level, tag) for s, level in enumerate(levels)]
    write("readings.csv", "time,sensor,rssi,mac", rows)


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("sensors.csv", "id,lat,lon", [(f"s{s}", *SITE.to_lat_lon(*point)) for s, point in enumerate(SENSORS)])
    truth = [(t, tag, *SITE.to_lat_lon(*place(t))) for t in range(25) for tag, place in TAGS.items()]
    write("truth.csv", "time,target,lat,lon", truth)
    write_parameters("params.yaml", LAW | {"sensors.file": "sensors.csv"})
    write_readings()


def track(*more, params=("--params", "params.yaml")):
    assert main(["track", "readings.csv", *params, "--out", "tracks.csv", *more]) == 0
    with open("tracks.csv", newline="") as file:
        return list(csv.DictReader(file))


def errors(rows):
    return [
        np.hypot(*np.subtract(TAGS[r["target"].lstrip("'")](float(r["time"])), (float(r["x"]), float(r["y"]))))
        for r in rows
    ]


def test_each_tag_has_its_own_rows_and_is_scored_by_name(capsys):
    rows = track("--truth", "truth.csv")
    assert [(row["time"], row["target"]) for row in rows[:3]] == [
        ("0.01", "007"),
        ("0.02", "'=keys"),
        ("0.03", "walker"),
    ]
    assert len(rows) == 72 and np.median(errors(rows)) < 1
    x, y, lat, lon = np.array([[row[name] for row in rows] for name in ("x", "y", "lat", "lon")], float)
    np.testing.assert_allclose(SITE.to_xy(lat, lon), [x, y], atol=1e-6)
    output = capsys.readouterr()
    printed = dict(line.split(": ") for line in output.out.splitlines())
    assert float(printed["median error"]) == pytest.approx(np.median(errors(rows)), abs=0.01)
    assert printed["tags scored"] == "3 of the truth's 3" and "Wrote 72 updates of 3 tags" in output.err


def test_geojson_has_a_line_for_each_tag():
    assert main(["track", "readings.csv", "--params", "params.yaml", "--out", "tracks.geojson"]) == 0
    features = json.loads(Path("tracks.geojson").read_text())["features"]
    assert {f["properties"]["target"]: len(f["geometry"]["coordinates"]) for f in features} == dict.fromkeys(TAGS, 24)


def test_smoothing_on_a_floor_plan_keeps_the_rows_and_stays_in_free_space():
    cells = np.zeros((28, 32), np.int8)
    cells[:, :4] = 100
    write_floor_map(FloorPlan(cells, 0.5, (-8, -7, 0)), Path("floor.yaml"))
    live, smooth = track("--floor", "floor.yaml"), track("--floor", "floor.yaml", "--smooth")
    assert [(r["time"], r["target"], list(r)) for r in smooth] == [(r["time"], r["target"], list(r)) for r in live]
    assert np.mean(errors(smooth)) < np.mean(errors(live)) and min(float(row["x"]) for row in smooth) >= -6
    assert (
        main(["track", "readings.csv", "--params", "params.yaml", "--floor", "floor.yaml", "--out", "floor.pgm"]) == 2
    )


def test_tags_that_are_ignored_or_merged_are_named(capsys):
    assert {row["target"] for row in track("--set", "targets.tags=walk*,lost")} == {"walker"}
    assert {row["target"] for row in track("--set", "targets.mode=summed", "--set", "filter.particles=20")} == {"0"}
    summary = capsys.readouterr().err
    assert "says (2): 007, =keys\n" in summary and "never heard (1): lost\n" in summary
    assert "merged into one signal (3): 007, =keys, walker\n" in summary


def test_a_clock_that_is_an_hour_off_is_named_and_makes_no_ghost_track(capsys):
    clean = track()
    write_readings(delays=(0, 3600, 0, 0, 0, 0))
    assert track() == clean and "the clock of s1 is 3600.0 s ahead of the others" in capsys.readouterr().err
    assert track("--set", "sensors.delay=0,3600,0,0,0,0") == clean and "clock" not in capsys.readouterr().err
    assert float(track("--set", "sensors.delay=0")[-1]["time"]) > 3600 and "3600.0 s ahead" in capsys.readouterr().err


def test_without_parameters_it_calibrates_by_itself_and_says_so(capsys):
    flags = ["--sensors", "sensors.csv", "--scale", "db"]
    rows = track(*flags, params=())
    assert "calibrated from these readings alone" in capsys.readouterr().err
    assert main(["calibrate", "readings.csv", *flags, "--out", "params.yaml"]) == 0
    assert track() == rows and "lat" in rows[0]


def test_a_parameter_file_that_only_describes_the_site_is_calibrated_too(capsys):
    Path("site.yaml").write_text("sensors: {file: sensors.csv, scale: db}")
    assert track(params=("--params", "site.yaml"))
    assert "calibrated from these readings alone" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--sensors", "sensors.csv"], "give --params, or --scale"),
        (["--scale", "db"], "give a file with --sensors"),
        (["--params", "params.yaml", "--scale", "linear"], "contradicts params.yaml"),
        (["--params", "params.yaml", "--floor", "missing.yaml"], "cannot read"),
        (["--params", "params.yaml", "--set", "targets.tags=nobody"], "leave none of the tags in readings.csv: 007"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(capsys, more, message):
    assert main(["track", "readings.csv", "--out", "tracks.csv", *more]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("tracks.csv").exists()
