#!/bin/sh
# Sets up the programs that the tests of kviff_mqtt and kviff_web run. Those tests skip if one is still missing.
cd "$(dirname "$0")/.." || exit 1
PATH=$PATH:/usr/sbin:/usr/local/sbin:$PWD/.venv/programs/bin:$PWD/.venv/programs/sbin

has() {
    for name in "$@"; do command -v "$name" > /dev/null && return 0; done
    return 1
}

missing() {
    has mosquitto || echo mosquitto
    has chromium chromium-browser google-chrome || echo chromium
    has openssl || echo openssl
}

if [ -n "$(missing)" ] && [ "$(id -u)" = 0 ] && has apt-get; then
    echo "Installing with apt-get:" $(missing)
    apt-get update -qq
    # One at a time, since a distribution may lack one. Mosquitto's package also starts a broker, on loopback only.
    for package in $(missing); do
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$package" > /dev/null
    done
fi

# conda-forge has no Chromium.
if ! has mosquitto && has micromamba; then
    echo "Installing Mosquitto from conda-forge into .venv/programs"
    micromamba create --quiet --yes --prefix "$PWD/.venv/programs" --override-channels --channel conda-forge mosquitto
fi

if [ -n "$(missing)" ]; then
    echo "Some tests will be skipped. To run them: sudo apt-get install" $(missing) >&2
fi
