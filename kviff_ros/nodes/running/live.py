"""From a broker to the picture: what `kviff live` and live.launch.py share, and the command's three processes."""

import fcntl
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.parameter_file import anchored, load_parameters, read_parameter_values, write_parameters
from kviff_ros.nodes.bridges.payloads import dialect_of
from kviff_ros.nodes.running.processes import private_domain, ros_arguments
from kviff_ros.nodes.running.supervisor import SupervisedNode, supervise
from kviff_ros.parameters.bridge_declarations import MQTT, PASSWORD_VARIABLE, WEB
from kviff_ros.parameters.declaration import Declaration
from kviff_ros.parameters.parameters import DECLARATIONS, require_known

_OWN = {"mqtt": MQTT, "web": WEB}
_SHARED = ("global_frame_id", "area", "site.", "sensors.", "targets.tags", "targets.timeout", "floor.", "state_folder")
_ON_A_SCALE = ("sensors.scale", "signal.")  # With none of these, readings are what MQTT's receivers send: dB.


def broker_values(address: str) -> dict[str, Any]:
    """The parameters in [mqtt[s]://][USER@]HOST[:PORT]. No error repeats it, since it may hold a password."""
    if ":" in re.sub(r"^\w+://", "", address).rpartition("@")[0]:
        raise InputError(f"every user can read a command line; give the password in {PASSWORD_VARIABLE} instead")
    bare_ipv6 = address.count(":") > 1 and not set(address) & set("/[@")
    try:
        parts = urlsplit(address if "://" in address else f"mqtt://[{address}]" if bare_ipv6 else f"mqtt://{address}")
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.port == 0 or parts.path.strip("/"):
            raise ValueError
    except ValueError:
        raise InputError(
            "give the broker as HOST, HOST:PORT or mqtts://USER@HOST:PORT, with a port up to 65535"
        ) from None
    values = {"mqtt.host": parts.hostname, "mqtt.port": parts.port, "mqtt.username": unquote(parts.username or "")}
    return {name: value for name, value in (values | {"mqtt.tls": parts.scheme == "mqtts"}).items() if value}


def write_node_files(
    folder: Path,
    params: Path | None,
    changes: Mapping[str, Any],
    faults: Faults,
    namespace: str = "",
    node: str | None = None,
) -> dict[str, Path]:
    """Check everything once, and write a parameter file each for "mqtt", "web" and "tracker".

    Args:
        params: The user's file, for any of the three. Without a calibration, the tracker learns the site.
        changes: Values for any of them that replace the file's.
        namespace: That of the sections to read in `params`.
        node: The tracker's section, in a file that has several and is read with no namespace.
    """
    node = f"{namespace.strip('/')}/kviff_tracker" if namespace else node
    known = [*DECLARATIONS, *(declaration.name for declaration in (*MQTT, *WEB) if "." in declaration.name)]
    for name in changes:
        require_known(name, known)
    given = {name: value for name, value in changes.items() if name in DECLARATIONS}
    named = _given(params, node, (), given)
    if not any(name.startswith(_ON_A_SCALE) for name in named):
        given["sensors.scale"] = "db"
    site = load_parameters(params, given, node, faults)
    if not (site.sensors.ids and site.sensors.x):
        raise InputError("MQTT's readings say nothing of where the sensors are; give a sensors file with id,x,y")
    tracker = site.changed(also=named) | {"state_folder": named.get("state_folder", str(_default_state_folder()))}
    tracker |= {"autostart": True, "topics.clouds": list(dict.fromkeys(("amplitudes", *site.topics.clouds)))}
    own = {name: own_values(name, namespace, params, changes) for name in _OWN}
    if site.targets.mode == "auto" and dialect_of(own["mqtt"]).tagged:  # It then need not prepare for summed signals.
        tracker["targets.mode"] = "tagged"
    files = {name: folder / f"{name}.yaml" for name in (*_OWN, "tracker")}
    write_parameters(files["tracker"], tracker)
    shared = {name: value for name, value in tracker.items() if name.startswith(_SHARED)}
    for name in _OWN:
        write_parameters(files[name], shared | own[name])
    return files


def run_live(params: Path | None, changes: Mapping[str, Any], web: bool, faults: Faults, node: str | None) -> int:
    """Run the nodes until Ctrl-C, and start again any that ends. Only a ROS_DOMAIN_ID shows them to other nodes."""
    with nullcontext() if os.environ.get("ROS_DOMAIN_ID") else private_domain(), ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kviff-")))
        held = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, held)
        fcntl.flock(held, fcntl.LOCK_SH)  # systemd clears old files out of /tmp, unless their folder is locked.
        files = write_node_files(folder, params, changes, faults, node=node)
        print(f"Starting the nodes in ROS domain {os.environ['ROS_DOMAIN_ID']}. Ctrl-C stops them.", flush=True)
        environment = {"RCUTILS_CONSOLE_OUTPUT_FORMAT": "{name}: {message}", **os.environ}
        nodes = []
        for name in files if web else ("mqtt", "tracker"):
            arguments = ros_arguments({}, "--params-file", str(files[name]))
            later = ros_arguments({"web.open": False}) if name == "web" else []
            nodes.append(SupervisedNode(name, arguments, later, dict(environment), faults))
            environment.pop(PASSWORD_VARIABLE, None)  # The bridge is the first, and alone needs it.
        supervise(nodes)
    return 0


def _default_state_folder() -> Path:
    """As the XDG Base Directory Specification has it, which ignores a relative path."""
    home = Path(os.environ.get("XDG_STATE_HOME", ""))
    return (home if home.is_absolute() else Path(os.path.expanduser("~/.local/state"))) / "kviff"


def own_values(node: str, namespace: str, params: Path | None, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Every `mqtt.*` or `web.*` parameter, from the defaults, the file and the changes."""
    given = _given(params, f"{namespace.strip('/')}/kviff_{node}", _OWN[node], changes)
    own = (each for each in _OWN[node] if each.name.startswith(f"{node}."))
    return {each.name: each.check(given.get(each.name, each.default)) for each in own}


def _given(
    params: Path | None, node: str | None, extra: Sequence[Declaration], changes: Mapping[str, Any]
) -> dict[str, Any]:
    """What the file says for a node, with the changes on top and every path in full."""
    stored = anchored(read_parameter_values(params, node, extra), params.parent) if params else {}
    return stored | anchored(changes, Path())
