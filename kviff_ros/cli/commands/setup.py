"""`kviff setup`: the page on which a site is drawn."""

import argparse
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

from kviff_ros.cli import options
from kviff_ros.cli.console import say
from kviff_ros.core.errors import InputError
from kviff_ros.parameters.bridge_declarations import MQTT, WEB

SUMMARY = "Draw a site in the browser: its plan, receivers and rooms, and a walk that calibrates it."
PORT = 8643  # Beside the live page's, so that both can run.
_LOOK = 0.2  # Seconds between two looks at the broker's messages.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the site's folder, which is made if it is missing")
    parser.add_argument(
        "--mqtt", metavar="BROKER", help="as for kviff live: lists the receivers and tags heard, and records the walk"
    )
    options.add_preset(parser)
    options.add_set(parser)
    parser.epilog = (
        f"--set takes mqtt.* and web.*. The page is on this machine only, at port {PORT}: for a phone on your "
        "network, give --set web.host=0.0.0.0."
    )


def run(arguments: argparse.Namespace) -> None:
    from kviff_ros.editor.drawing import PARAMS
    from kviff_ros.editor.folder import Folder
    from kviff_ros.editor.page import SetupPage
    from kviff_ros.nodes.running.live import broker_values, own_values

    changes = options.overrides(arguments, (*MQTT, *WEB))
    if unknown := changes.keys() - {declaration.name for declaration in (*MQTT, *WEB)}:
        raise InputError(f"--set takes mqtt.* and web.* here, not {min(unknown)!r:.60}; the rest belong in {PARAMS}")
    flags = [] if arguments.mqtt is None else ["--mqtt", arguments.mqtt]
    flags += ["--preset", arguments.preset] if arguments.preset else []
    flags += [word for name, text in arguments.set if name.startswith("mqtt.") for word in ("--set", f"{name}={text}")]
    changes |= {"mqtt.preset": arguments.preset} if arguments.preset else {}
    broker = None if arguments.mqtt is None else broker_values(arguments.mqtt)
    folder = Folder(arguments.folder)
    params = folder.path / PARAMS if (folder.path / PARAMS).exists() else None
    mqtt = None if broker is None else own_values("mqtt", "", params, broker | changes)
    web = own_values("web", "", None, {"web.port": PORT, "web.open": sys.stdout.isatty()} | changes)
    with closing(SetupPage(folder, web, mqtt, flags)) as page, suppress(KeyboardInterrupt):
        print(f"Set up {arguments.folder} at {page.server.url}", flush=True)
        if not page.server.private:
            print(f"On a phone, open {page.server.network_url}", flush=True)
            say("warning: the page is not encrypted, and whoever learns its address can change the site")
        if web["web.open"]:
            page.server.open_browser()
        while True:
            page.listen()
            time.sleep(_LOOK)
    print(f"Run the site with:\n{page.command}")
