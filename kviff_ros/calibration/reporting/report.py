"""A calibration in words and a table."""

import numpy as np

from kviff_ros.calibration.fitting import residuals
from kviff_ros.calibration.fitting.sensor_model import CrossFit
from kviff_ros.calibration.reporting.findings import sensor_fits
from kviff_ros.calibration.result import Calibration


def describe(calibration: Calibration) -> str:
    return "\n".join([*_table(calibration), "", *(f"{topic:<9}{text}" for topic, text in _summary(calibration))])


def _table(calibration: Calibration) -> list[str]:
    values = calibration.values
    scale = values["sensors.scale"]
    unit = " dB" if scale == "db" else ""
    error = "× Poisson" if scale == "counts" else f"error{unit}"
    rows: list[tuple[str, ...]] = [
        ("sensor", "readings", "wild", f"gain{unit}", f"background{unit}", error, "explained")
    ]
    for fit, *levels in zip(
        sensor_fits(calibration.fit), values["sensors.gain"], values["sensors.background"], strict=True
    ):
        name = "".join(character if character.isprintable() else "?" for character in fit.id)
        cells = [(f"{10 * np.log10(level):.1f}" if level else "none") if unit else f"{level:.3g}" for level in levels]
        rows.append((name, str(fit.readings), str(fit.wild), *cells, f"{fit.error:.3g}", f"{fit.explained:.0%}"))
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [name.ljust(first) + "".join(map(str.rjust, cells, [w + 2 for w in widths])) for name, *cells in rows]


def _summary(calibration: Calibration) -> list[tuple[str, str]]:
    values, outcome = calibration.values, calibration.outcome

    def listed(*names: str) -> str:
        return ", ".join(f"{name.split('.')[1]} {values[name]:.3g}" for name in names if name in values)

    if calibration.fit.whole.map:
        change = _typical_error(calibration.fit) / _typical_error(calibration.plain)
        map_text = f"nodes {values['map.spacing']:.2g} apart; it lowers the held-out error by {1 - change:.0%}"
    else:
        map_text = "none" if "map.gain_db" in values else "none: it does not clearly help on held-out stretches"
    lines = [
        ("law", listed("signal.amplitude", "signal.exponent", "signal.offset")),
        ("targets", listed("targets.count", "targets.height", "targets.strength_std")),
        ("map", map_text),
        ("motion", f"{values['motion.model']}, {listed('motion.noise', 'motion.damping', 'motion.period')}"),
        ("sensors", listed("sensors.window", "sensors.timeout")),
        ("area", ", ".join(f"{edge:.10g}" for edge in values["area"])),
    ]
    if calibration.widening > 1:
        lines.append(("noise", f"{calibration.widening:.2f} times that measured, to make the ellipses honest"))
    if outcome.updates:
        score = f"median error {np.median(outcome.distances):.3g}; the 95% ellipses held {outcome.held():.0%}"
        lines.append(("tracking", f"on held-out stretches, {score}"))
    return lines


def _typical_error(fit: CrossFit) -> float:
    """The geometric mean over the sensors."""
    return float(np.exp(np.log(residuals.spread(fit.dataset, fit.misses)).mean()))
