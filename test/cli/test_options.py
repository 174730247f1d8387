import argparse

import pytest

from kviff_ros.cli import options


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("filter.seed:=3", "filter.seed", "3"),
        ("global_frame_id='a,b'", "global_frame_id", "a,b"),
        ("area=[0, -1, 2.5, 1e3]", "area", ["0", "-1", "2.5", "1e3"]),
        ("area=0,1,2,3", "area", ["0", "1", "2", "3"]),
        ("targets.initial_state=[]", "targets.initial_state", []),
        ("targets.initial_state=", "targets.initial_state", []),
        ("""sensors.ids=[007, "a, b", 'c', ""]""", "sensors.ids", ["007", "a, b", "c", ""]),
    ],
)
def test_set_takes_values_as_people_type_them(text, name, value):
    parser = argparse.ArgumentParser()
    options.add_set(parser)
    assert options.overrides(parser.parse_args(["--set", text])) == {name: value}
