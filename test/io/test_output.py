import csv
import os

import pytest
from recording_support import LAYOUT, saved

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.sensors import read_sensors
from kviff_ros.io.formats.writers import write_sensors
from kviff_ros.io.output import replacing


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    out = saved(tmp_path, "old")
    with pytest.raises(KeyboardInterrupt), replacing(out) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (out.read_text(), list(tmp_path.iterdir())) == ("old", [out])


def test_a_replaced_file_keeps_its_mode_and_the_links_to_it(tmp_path):
    out, link = saved(tmp_path, "old"), tmp_path / "link.csv"
    out.chmod(0o640)
    link.symlink_to(out)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert (out.read_text(), out.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o640, True)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_not_overwritten_under_another_name(tmp_path, link):
    source = saved(tmp_path, "precious")
    link(source, tmp_path / "other.csv")
    with pytest.raises(InputError, match="overwrite the input"), replacing(tmp_path / "other.csv", [None, source]):
        pass


def test_a_bags_own_files_are_inputs_but_its_folder_may_take_tracks(tmp_path):
    with pytest.raises(InputError, match="overwrite the input"), replacing(saved(tmp_path, "", "a.mcap"), [tmp_path]):
        pass
    with replacing(saved(tmp_path, "old"), [tmp_path]) as temporary:
        temporary.write_text("new")
    assert (tmp_path / "file.csv").read_text() == "new"


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with replacing(tmp_path / "pipe") as path:
        assert path.is_fifo()
    assert (tmp_path / "pipe").is_fifo()


def test_names_are_never_formulas_and_read_back_unchanged(tmp_path):
    ids = ("=SUM(A1,B1)", "'@a", "-1")
    write_sensors(tmp_path / "sensors.csv", LAYOUT.updated({"sensors.ids": ids}))
    assert [row[0][0] for row in csv.reader((tmp_path / "sensors.csv").read_text().splitlines()[1:])] == ["'"] * 3
    assert read_sensors(tmp_path / "sensors.csv")["sensors.ids"] == ids
