"""A calibration in words and a table."""

import textwrap

import numpy as np

from kviff_ros.calibration.data.dataset import rounded
from kviff_ros.calibration.reporting.accuracy import Accuracy, accuracy_of
from kviff_ros.calibration.reporting.findings import sensor_fits
from kviff_ros.calibration.result import Calibration
from kviff_ros.core.readings import Array

TOO_LITTLE = "Nothing was learnt. The parameters are a textbook law for sensors that are all alike."
_BASES = {"walk": "a walk", "stops": "stops", "rooms": "stays in rooms", "readings": "the readings alone"}
_WIDTH = 110  # characters


def describe(calibration: Calibration) -> str:
    if calibration.basis == "too little":
        return TOO_LITTLE
    summary = [f"{topic:<9}{text}" for topic, text in _summary(calibration)]
    advice = [textwrap.fill(paragraph, _WIDTH) for paragraph in in_words(calibration, accuracy_of(calibration))]
    return "\n".join([*_table(calibration), "", *summary, "", *advice])


def in_words(calibration: Calibration, accuracy: Accuracy) -> list[str]:
    """What accuracy to expect, where it is poor, and what would help most. Lengths are in the sensors' own unit."""
    if calibration.basis == "too little":
        return [TOO_LITTLE]
    digits = max(1 - int(np.floor(np.log10(accuracy.cells.side * 4))), 0)

    def place(point: Array) -> str:
        return "({:.{digits}f}, {:.{digits}f})".format(*(point.round(digits) + 0.0), digits=digits)

    if len(calibration.outcome):
        half, most = map(_length, np.quantile(calibration.outcome.distances, [0.5, 0.9]))
        where = "on routes like this walk's"
        if calibration.basis == "stops":
            where = "for a target that stands still (one that moves averages out the fading, and often does better)"
        expected = f"Expect an error under {half} half of the time and under {most} nine times in ten, {where}."
        expected += f" Over the whole area, about {_length(accuracy.typical)} is typical."
    else:
        expected = f"Expect an error of roughly {_length(accuracy.typical)}. That follows from the sensors' layout and"
        expected += " noise; only a truth can measure it."
    poor = ", ".join(f"{_length(error)} near {place(point)}" for point, error in accuracy.poor_places())
    advice = [
        expected,
        f"It is poorest at about {poor}.",
        f"One more sensor would help most near {place(accuracy.best_mount)}, where it lowers the mean error by about "
        f"{accuracy.gain:.0%}.",
    ]
    if not calibration.moved:
        advice.append(
            "The recording says nothing of how targets move, so the motion is a default for a site of this size. For "
            "much faster or slower targets, scale motion.noise."
        )
    return advice


def _length(value: float) -> str:
    return f"{rounded(value, 2):g}"


def _table(calibration: Calibration) -> list[str]:
    values = calibration.values
    scale = calibration.misses.dataset.scale
    unit = scale.unit
    error = "× Poisson" if scale.poisson else f"error{unit}"
    rows: list[tuple[str, ...]] = [
        ("sensor", "readings", "wild", f"gain{unit}", f"background{unit}", error, "explained")
    ]
    for fit, *levels in zip(
        sensor_fits(calibration.misses), values["sensors.gain"], values["sensors.background"], strict=True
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

    if calibration.basis in ("readings", "rooms"):
        map_text = "none: it takes stops or a walk"
    elif any(values.get("map.gain_db", ())):
        change = np.exp(np.log(calibration.misses.noise / calibration.plain.noise).mean())
        map_text = f"nodes {values['map.spacing']:.2g} apart; it lowers the held-out error by {1 - change:.0%}"
        map_text += ", and the places visited are preferred" * ("map.visits" in values)
    else:
        refused = not values.get("map.gain_db", True)
        map_text = "none" if refused else "none: it does not clearly help on held-out stretches"
    dataset = calibration.misses.dataset
    tags = f" of {len(dataset.names)} tags" * (len(dataset.names) > 1)
    lines = [
        ("from", f"{_BASES[calibration.basis]}: {len(dataset)} readings{tags} at {calibration.located.places} places"),
        ("law", listed("signal.amplitude", "signal.exponent", "signal.offset", "floor.loss_db", "floor.room_loss_db")),
        ("targets", listed(*["targets.count"] * (not dataset.names), "targets.height", "targets.strength_std")),
        ("map", map_text),
        ("motion", f"{values['motion.model']}, {listed('motion.noise', 'motion.damping', 'motion.period')}"),
        ("sensors", listed("sensors.window", "sensors.timeout")),
        ("area", ", ".join(f"{edge:.10g}" for edge in values["area"])),
    ]
    if fading := values.get("sensors.fading"):
        lines.append(("fading", f"{fading[0]:.0%} of the noise belongs to the place, and changes over {fading[1]:g}"))
    if limit := values.get("sensors.limit"):
        reception = np.median(values["sensors.reception"])
        faintest = f"{np.median(limit):g}{dataset.scale.unit}"
        lines.append(("hearing", f"down to {faintest}, and above that in {reception:.0%} of turns"))
    if smoothing := max(values["sensors.smoothing"]):
        lines.append(("means", f"sensors report their mean over {smoothing:g} s; raw readings would lag less"))
    if len(outcome):
        score = f"median error {np.median(outcome.distances):.3g}; the 95% ellipses held {outcome.held():.0%}"
        lines.append(("tracking", f"on held-out stretches, {score}"))
    return lines
