import signal
import subprocess
import sys
import threading

import pytest

from kviff_ros.cli.commands import simulate
from kviff_ros.cli.main import COMMANDS, main


def test_help_and_mistakes_are_answered_without_torch(tmp_path):
    script = f"""
import contextlib, sys
from kviff_ros.cli.commands import simulate
from kviff_ros.cli.main import main
for argv in [["--help"], ["track", "--nosuch"], *([name, "--help"] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main(argv)
print(main(["track", "readings.csv", "--params", "missing.yaml", "--out", "tracks.csv"]), "torch" in sys.modules)
"""
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "usage: kviff track" in output.stdout and output.stdout.endswith("2 False\n")


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([], "COMMAND"),
        (["simulate", "multi", "--out", "x"], "multi_target"),
        (["simulate", "linear", "--out", "x", "--seed", "-1"], "from 0 to 4294967295"),
        (["track", "a", "--params", "b", "--out", "c", "--set", "filter.seed"], "NAME=VALUE"),
    ],
)
def test_a_wrong_flag_gets_one_line_and_status_2(capsys, argv, message):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_signal_that_arrives_in_a_finaliser_is_not_lost(monkeypatch, capsys):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def run(arguments):
        Finalised()
        threading.Event().wait(10)

    monkeypatch.setattr(simulate, "run", run)
    assert main(["simulate", "linear", "--out", "unused"]) == 143
    assert capsys.readouterr().err == "kviff simulate: interrupted\n"


def test_a_fault_of_the_program_is_one_sentence_unless_the_traceback_is_asked_for(monkeypatch, capsys):
    def run(arguments):
        raise IndexError("index 3 is out of bounds\nand a second line")

    monkeypatch.setattr(simulate, "run", run)
    monkeypatch.setenv("KVIFF_TRACEBACK", "1")
    with pytest.raises(IndexError):
        main(["simulate", "linear", "--out", "unused"])
    monkeypatch.delenv("KVIFF_TRACEBACK")
    assert main(["simulate", "linear", "--out", "unused"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "(IndexError: index 3 is out of bounds)" in line and "kviff doctor" in line and "KVIFF_TRACEBACK" in line
