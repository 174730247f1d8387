"""The file in which a node keeps its state."""

import io
import json
import stat

import numpy as np
import pytest

from kviff_ros.core.faults import Faults
from kviff_ros.nodes.common import state
from kviff_ros.nodes.common.state import StateFile

STATE = {"tags": {"names": np.array(["Küche", "b"]), "npy": 3.5}, "parts": [np.eye(2, dtype="f4"), None, -np.inf]}


def opened(folder):
    faults, taken = Faults(), []
    file = StateFile(str(folder), "/hall/node", faults)
    file.load(taken.append)
    return file, taken, faults.messages


def archive(contents, **arrays):
    """A file as its documented format has it."""
    np.savez(data := io.BytesIO(), contents=np.frombuffer(json.dumps(contents).encode(), np.uint8), **arrays)
    return data.getvalue()


def test_a_state_comes_back_and_only_its_user_can_read_it(tmp_path):
    opened(folder := tmp_path / "state")[0].close(lambda: STATE)
    file, (taken,), messages = opened(folder)
    np.testing.assert_equal(taken, STATE)
    assert (taken["parts"][0].dtype, messages) == (np.float32, {})
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file.path)] == [0o700, 0o600]


def test_version_1_opens(tmp_path):
    (tmp_path / "hall.node.npz").write_bytes(archive({"version": 1, "state": {"a": {"npy": "b"}}}, b=[1, 2]))
    np.testing.assert_equal(opened(tmp_path)[1], [{"a": np.array([1, 2])}])


GOOD = archive({"version": 1, "state": {"a": {"npy": "b"}}}, b=np.full(50, 7, np.uint8))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "damaged"),
        (GOOD[:-30], "damaged"),
        (GOOD.replace(b"\7\7\7\7", b"\7\6\7\7", 1), "damaged"),
        (archive({"version": 1, "state": {"a": {"npy": "b"}}}, b=np.array([{}])), "damaged"),
        (archive({"version": 2, "state": {}}), "version 2"),
    ],
    ids=["empty", "cut", "one bit", "pickled", "newer"],
)
def test_what_cannot_be_used_is_set_aside_whole(tmp_path, data, reason):
    for _ in range(2):
        (tmp_path / "hall.node.npz").write_bytes(data)
        file, taken, messages = opened(tmp_path)
        file.close(lambda: STATE)
        assert not taken
        assert reason in messages["state set aside"]
    assert [path.read_bytes() for path in tmp_path.glob("hall.node.2*.npz")] == [data] * 2


def test_a_failed_save_is_named_and_leaves_the_last(tmp_path, monkeypatch):
    monkeypatch.setattr(state, "FIRST_WAIT", 0.0)
    file, _, messages = opened(tmp_path)
    assert file.save_if_due(lambda: {"n": 1})
    file.close(lambda: {"n": object()})
    assert "cannot write" in messages["state not kept"]
    assert opened(tmp_path)[1] == [{"n": 1}]


def test_a_folder_that_is_in_use_or_unusable_keeps_nothing_and_says_so(tmp_path):
    first, (second, _, messages) = opened(tmp_path)[0], opened(tmp_path)
    first.close(lambda: {"n": 1})
    second.close(lambda: {"n": 2})
    assert "another node uses" in messages["state not kept"]
    assert opened(tmp_path)[1] == [{"n": 1}]
    assert "cannot use" in opened(first.path / "below")[2]["state not kept"]
