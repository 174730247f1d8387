"""The package's metadata, for pip and colcon alike. It stays here because colcon cannot read a [project] table."""

from glob import glob

from setuptools import find_packages, setup

NAME = "kviff_ros"
NODES = ("tracker", "simulator", "player", "viewer", "mqtt", "web")

setup(
    name=NAME,
    version="0.1.0",
    description="Track several moving sources from sensors that each report one summed amplitude",
    maintainer="Kviffros maintainers",
    maintainer_email="maintainers@users.noreply.kviffros.example",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={"": ["static/*", "static/*/*"]},
    # The lower bounds are those that `make test-oldest` runs.
    install_requires=[
        "matplotlib>=3.5",
        "numba>=0.57,!=0.58.0",  # That one accepts NumPy 1.21 when installed, and refuses it when imported.
        "numpy>=1.21",
        "pillow>=9",
        "pymap3d",
        "pyyaml",
        "rosbags>=0.11",
        "scipy>=1.8",
        "torch>=2.3",
        "tqdm",
    ],
    extras_require={
        # ROS 2 as wheels, for machines without it. They must not sit beside a system ROS.
        "ros": ["ros-rclpy[fastrtps]", "ros-common-interfaces", "XStatic-Leaflet"],
        "mqtt": ["paho-mqtt>=2"],
        # Leaflet as a Python package, for the page. Debian's libjs-leaflet serves too.
        "web": ["XStatic-Leaflet"],
        "test": [
            "filterpy",
            "hypothesis",
            "mypy",
            "paho-mqtt>=2",
            "playwright",
            "pytest>=7",
            "pytest-xdist",
            "ruff",
            "setuptools",
            "stonesoup",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": [
            "kviff = kviff_ros.cli.main:main",
            *(f"kviff_{node} = kviff_ros.nodes.main:{node}" for node in NODES),
        ]
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*")),
        (f"share/{NAME}/systemd", glob("systemd/*")),
        # ROS looks for executables here. pip ignores the usual setup.cfg that moves them, so these lead to bin/.
        (f"lib/{NAME}", [f"resource/shims/kviff_{node}" for node in NODES]),
    ],
)
