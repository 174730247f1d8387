"""The parameters of the MQTT bridge and of the live page."""

from kviff_ros.parameters.declaration import Declaration as D

PASSWORD_VARIABLE = "KVIFF_MQTT_PASSWORD"
BRIDGE_PATHS = ("mqtt.password_file", "mqtt.ca_file", "mqtt.cert_file", "mqtt.key_file", "mqtt.record")
"""Those that name a file."""

# fmt: off
_TRACKER = D("tracker", str, ("kviff_tracker",), "The name of the tracker node, or of each shard.", longest=256)

MQTT = (
    D("mqtt.host", str, "localhost", "The broker's name or address."),
    D("mqtt.port", int, 0, "The broker's port. 0: 1883, or 8883 with TLS.", 0, 65535),
    D("mqtt.preset", str, "espresense", "Whose topics and JSON keys to read. Those given below replace the preset's.",
      choices=("espresense", "openmqttgateway", "chirpstack", "thethingsstack", "custom")),
    D("mqtt.topic", str, "", "The readings' topics, with MQTT's wildcards. A level {sensor} or {tag} gives that name."),
    D("mqtt.value_key", str, "", "The JSON key of the reading; a.b looks inside a, or inside each element of a "
      "list a. With none, the payload is a number."),
    D("mqtt.sensor_key", str, "", "The JSON key of the sensor's id, to use instead of {sensor}."),
    D("mqtt.tag_key", str, "", "The JSON key of the tag, to use instead of {tag}. With neither, signals are summed."),
    D("mqtt.username", str, "", "The name to log in with."),
    D("mqtt.password_file", str, "", f"A file that holds the password. Empty: the variable {PASSWORD_VARIABLE}."),
    D("mqtt.tls", bool, False, "Encrypt, and check the broker's certificate. Each of the next two turns it on."),
    D("mqtt.ca_file", str, "", "The certificates to trust, as PEM. Empty: the system's."),
    D("mqtt.cert_file", str, "", "The bridge's own certificate, for a broker that asks for one."),
    D("mqtt.key_file", str, "", "Its private key, unless that is in the same file."),
    D("mqtt.prefix", str, "kviff", "Estimates go to PREFIX/targets/TAG, and online or offline to PREFIX/status."),
    D("mqtt.period", float, 0.5, "The least seconds between two estimates of one tag.", 0.01, 3600.0),
    D("mqtt.discovery", bool, False, "Announce each tag of targets.tags to Home Assistant."),
    D("mqtt.discovery_prefix", str, "homeassistant", "Where Home Assistant looks for announcements."),
    D("mqtt.record", str, "", "A CSV file to add the readings to, for kviff calibrate."),
    D("mqtt.record_limit", float, 0.0, "The most megabytes of the recording. At half of them the file becomes "
      "NAME.old.csv, in place of the last. 0: no limit.", 0.0, 1e9),
    _TRACKER,
)

WEB = (
    D("web.host", str, "127.0.0.1", "The address to listen on. The page has no login: any other shows it to the "
      "network."),
    D("web.port", int, 8642, "The port to listen on. 0: any free one, which the log names.", 0, 65535),
    D("web.names", str, (), "Host names under which the page may be asked for, besides localhost and this "
      "machine's own.", longest=64),
    D("web.open", bool, False, "Open the page in a browser, if there is a display."),
    D("web.title", str, "", "The page's title."),
    _TRACKER,
)
# fmt: on
