"""Latitude and longitude in every table. The lengths come from WGS 84's radii of curvature."""

import numpy as np
import pytest
from recording_support import LAYOUT, saved

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.truth import read_truth
from kviff_ros.io.geodesy import LocalFrame
from kviff_ros.io.source import read_recording, site_origin

A, E2 = 6_378_137.0, 0.00669437999014


def metres_per_millidegree(lat):
    """East and north."""
    w = np.sqrt(1 - E2 * np.sin(np.radians(lat)) ** 2)
    return np.radians(1e-3) * A / w * np.cos(np.radians(lat)), np.radians(1e-3) * A * (1 - E2) / w**3


def layout(folder, text, faults=None, **more):
    return load_parameters(None, {"sensors.file": str(saved(folder, text, "sensors.csv"))} | more, None, faults)


@pytest.mark.parametrize("origin", [(40.765, -111.84), (-33.9, 151.2), (0, 0), (-16.8, 179.9995), (78.2, 375 - 360)])
def test_x_and_y_are_metres_east_and_north(origin):
    x, y = LocalFrame(origin).to_xy(origin[0] + np.array([0, 1e-3]), origin[1] + np.array([1e-3, 0]))
    np.testing.assert_allclose([x, y], np.diag(metres_per_millidegree(origin[0])), atol=2e-3)


@pytest.mark.parametrize("origin", [(40.765, -111.84), (-16.8, 180), (89.9, 0)])
def test_degrees_lead_back_to_the_same_metres(origin):
    site, points = LocalFrame(origin), np.random.default_rng(0).uniform(-2e5, 2e5, (2, 50))
    np.testing.assert_allclose(site.to_xy(*site.to_lat_lon(*points)), points, atol=1e-3)


def test_the_far_side_of_the_earth_does_not_fold_onto_the_site():
    assert np.isnan(LocalFrame((40, -111)).to_xy(-40, 69)).all()


@pytest.mark.parametrize(
    "text",
    [
        "id,lat,lon\na,40.765,-111.84\nb,40.766,-111.84\nc,40.765,-111.839\n",
        "Longitude (deg);Name;Latitude (°)\n-111,84;a;40,765\n-111,84;b;40,766\n-111,839;c;40,765\n",
        "id,lat_deg,lng\na,40.765 N,111.84° W\nb,N40 45.96,W111.84\nc,40°45′54″N,111°50'20.4''W\n",
        "id,lat,lon\na,40.765,248.16\nb,40.766,248.16\nc,40.765,248.161\n",
    ],
)
def test_sensors_in_degrees_give_the_origin(tmp_path, text):
    parameters, (east, north) = layout(tmp_path, text), metres_per_millidegree(40.765)
    assert parameters.site.origin == (40.765, -111.84)
    np.testing.assert_allclose([parameters.sensors.x, parameters.sensors.y], [[0, 0, east], [0, north, 0]], atol=2e-3)


def test_an_origin_that_is_given_stays(tmp_path):
    parameters = layout(tmp_path, "id,lat,lon\na,10.001,20\n", **{"site.origin": [10, 20]})
    assert parameters.site.origin == (10, 20)
    assert parameters.sensors.y == pytest.approx([metres_per_millidegree(10)[1]], abs=1e-3)


def test_a_site_across_the_180th_meridian_is_one_site(tmp_path):
    parameters = layout(tmp_path, "id,lat,lon\na,-16.8,179.999\nb,-16.8,-179.999\n")
    assert parameters.sensors.x == pytest.approx(metres_per_millidegree(-16.8)[0] * np.array([-1, 1]), abs=1e-3)


@pytest.mark.parametrize(
    ("rows", "origin", "message"),
    [
        ("a,-111.84,40.765\nb,-111.83,40.766", [], "swapped"),
        ("a,14.4,50.1\nb,14.41,50.1", [50.1, 14.4], "swapped"),
        ("a,50.1,14.4\nb,50.11,14.4\nc,14.41,50.1", [], "sensor 'c'.*swapped"),
        ("a,14.4 E,50.1 N", [], "line 2.*swapped"),
        ("a,50.1,14.4\nb,0,0", [], "sensor 'b'.*no fix"),
        ("a,0,0\nb,0,0", [], "no fix"),
        ("a,50.1,14.4", [40, -111], "over 500 km from site.origin"),
        ("a,4512345,412345", [], "no place on Earth"),
    ],
)
def test_sensors_that_cannot_be_there_are_refused_with_the_cause(tmp_path, rows, origin, message):
    with pytest.raises(InputError, match=message):
        layout(tmp_path, "id,lat,lon\n" + rows, **{"site.origin": origin})


@pytest.mark.parametrize(
    ("rows", "warned"),
    [("a,-111.84,40.765\nb,-111.83,40.77", True), ("a,0,0\nb,0.4,0.3\nc,0.1,0.5", False), ("a,40,50\nb,45,52", False)],
)
def test_degrees_given_as_x_and_y_get_a_warning(tmp_path, rows, warned):
    faults = Faults()
    layout(tmp_path, "id,x,y\n" + rows, faults)
    assert ("degrees as x and y" in faults.counts) == warned


def test_readings_that_carry_degrees_give_the_origin_and_lose_a_missing_fix(tmp_path):
    rows = "1,bus,5,0,0\n1,mast,6,10,20\n2,bus,7,10.001,20\n2,mast,8,10,20\n"
    path, faults = saved(tmp_path, "time,sensor,value,latitude,longitude\n" + rows), Faults()
    assert site_origin(path, load_parameters(None)) == (10, 20)
    first, second = read_recording(path, load_parameters(None), faults)
    assert (first.ids, faults.counts) == (("mast",), {"bad fix": 1}) and "no fix" in faults.messages["bad fix"]
    np.testing.assert_allclose(second.positions[:, :2], [[0, metres_per_millidegree(10)[1]], [0, 0]], atol=1e-3)


def test_degrees_beside_a_layout_that_is_nowhere_are_said_to_be_unused(tmp_path):
    faults = Faults()
    (readings,) = read_recording(saved(tmp_path, "time,sensor,value,lat,lon\n1,door,5,10,20\n"), LAYOUT, faults)
    assert readings.positions is None and "site.origin" in faults.messages["unused column"]


@pytest.mark.parametrize("text", ["time,lat,lon\n1,10.001,20\n2,0,0\n", "start,end,lat,lon\n0,1,10.001,20\n2,3,0,0\n"])
def test_a_truth_in_degrees_needs_the_origin(tmp_path, text):
    path, faults = saved(tmp_path, text), Faults()
    points = read_truth(path, None, faults, (10, 20))["0"].at(np.array([1.0, 2.0]))
    np.testing.assert_allclose(points, [[0, metres_per_millidegree(10)[1]], [np.nan, np.nan]], atol=1e-3)
    assert "no fix" in faults.messages["truth without a position"]
    with pytest.raises(InputError, match=r"set site\.origin"):
        read_truth(path)
    with pytest.raises(InputError, match="swapped"):
        read_truth(path, None, faults, (20, 10))
