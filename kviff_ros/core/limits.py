"""Sizes past which input is refused before anything is allocated for it. Each is well above real use."""

PARTICLES = 200_000
TARGETS = 256
TAGS = 200_000  # live at one time
SENSORS = 4_096
FLOORS = 32
POINTS_PER_MESSAGE = 65_536
TAGGED_READINGS = 4_000_000  # in one Readings with tags
MAP_VALUES = 2_000_000  # cells × sensors
LINE_LENGTH = 1_000_000  # characters
ID_LENGTH = 256  # characters
ENSEMBLE_VALUES = 100_000_000  # particles × (sensors + state size): 0.8 GB for each such array
