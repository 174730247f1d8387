from setuptools import find_packages, setup

setup(name="kviff_ros", version="0.1.0", packages=find_packages(include=["kviff_ros*"]),
      entry_points={"console_scripts": ["kviff = kviff_ros.cli.main:main"]})
