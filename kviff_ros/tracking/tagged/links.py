"""What each sensor has heard of each tag so far: whether the tag rests, and what a reading adds to those before it.

Both follow from the readings alone, whatever the particles say, so they are worked out once per reading on the host.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array
from kviff_ros.tracking.tagged.roster import Index, grown

MOST_LINKS = 32  # Sensors remembered per tag, and so the most that one update uses. The loudest say nearly all.
_SWITCH = 1000.0  # Seconds that a tag usually goes on resting or moving.
_CHANGE = 600.0  # Seconds in which doors, furniture and people change the fading at one place.
_STIR = 300.0  # Seconds in which a resting tag's level drifts by as much as its fading.
_DOF = 30.0  # Of a reading about its level. Deep fades recur at rest, so heavier tails would take them for moves.
_SURE = 0.3  # A tag gets all of its motion down to this chance of moving: lagging costs more than wandering does.
_YOUNG = 10.0  # Seconds that it takes to notice rest.
_FORGOTTEN = 40.0  # turns after which a silent sensor may as well be broken
_MOST_SILENT = 4  # sensors that count in one update: those heard last, which lie at the edge of the tag's reach
_FIRST, _MEMORY = 6.0, 100.0  # Readings that the calibrated noise counts for in a tag's own, and that are remembered.
_OWN_NOISE = 0.8  # Below 1, quiet readings speak for rest. Only a little: receivers that smooth or clip are quiet too.
_WILD = 4.0  # Standard deviations that a resting tag's reading counts for: its likelihood has no heavy tails.
_FAR_OFF = 6.0  # standard deviations from its level that no resting tag's reading is
_LOUDEST_VOTE = 2.5  # The most log odds from one reading, so that someone passing one sensor wakes no tag.
_SLOW = 0.2  # White variances a second that a moving level gains at most. Rest has to be told from slow motion:
_WIDEST = 4.0  # fast motion is nearer to that too. In all, it gains at most so many of the noise's.

# A link's record. Levels and variances are in units of the sensor's noise.
_STILL, _STILL_VARIANCE, _MOVING, _MOVING_VARIANCE, _ECHO, _SHARE, _FADING_VARIANCE, _PATH = range(8)


@dataclass(frozen=True, eq=False)
class Heard:
    """R readings of K tags, sorted by tag.

    Attributes:
        slots, dts, born, travel: (K,), the last being how far a moving tag gets in `dts`.
        owners, rows, repeats: (R,) as in `Scan`.
        levels: (R,) readings in units of their noise.
        slopes: (R,) how much a level changes per unit of distance, by the signal law.
    """

    slots: Index
    dts: Array
    born: NDArray[np.bool_]
    travel: Array
    owners: Index
    rows: Index
    repeats: Array
    levels: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class News:
    """What an update's readings say, given those before them.

    Attributes:
        mobility: (K,) the share of its motion that each tag gets.
        calm: (K,) from 0 to 1, how far its position may be held: it rests, or is too new for that to be known.
        levels, variances: (R,) the readings' innovations, in units of the noise.
        silent_owners, silent_rows, silent_weights: The sensors that have heard a tag of late and now do not, by tag.
    """

    mobility: Array
    calm: Array
    levels: Array
    variances: Array
    silent_owners: Index
    silent_rows: Index
    silent_weights: Array


class Links:
    """`share` of the noise's variance belongs to the place, and changes over `length`."""

    def __init__(self, sensors: int, share: float, length: float, may_rest: bool) -> None:
        self._share, self._length, self._may_rest = share, length, may_rest
        self.width = width = min(sensors, MOST_LINKS)
        self._rows, self._used = np.full((1, width), -1, np.int16), np.zeros((1, width))
        self._records = np.zeros((1, width, 8), np.float32)
        self._tags = np.zeros((1, 6))  # See `forget`.

    def forget(self, slots: Index) -> None:
        """A tag has its chance of moving, its clock, the distance moved, and its own noise: the factor on the variance
        if it rests and if it moves, and the readings behind those."""
        for name in ("_rows", "_used", "_records", "_tags"):
            setattr(self, name, grown(getattr(self, name), int(slots.max(initial=0)) + 1))
        self._rows[slots], self._used[slots], self._records[slots], self._tags[slots] = (
            -1,
            -1e9,
            0.0,
            (0.5, 0.0, 0.0, 1.0, 1.0, _FIRST),
        )

    def update(self, heard: Heard) -> News:
        self.forget(heard.slots[heard.born])
        slots, tags = heard.slots[heard.owners], self._tags[heard.slots]
        links, known = self._find(heard, slots)
        record = np.ascontiguousarray(self._records[slots, links].T, np.float64)
        tags[:, 1] += heard.dts
        ages = np.where(known, tags[heard.owners, 1] - self._used[slots, links], 1e9)
        white, reach = (1 - self._share) / heard.repeats, _WILD * np.sqrt(1 + record[_MOVING_VARIANCE])
        tame = heard.levels.clip(record[_MOVING] - reach, record[_MOVING] + reach)

        tags[:, 0] = self._chance_of_moving(heard, record, tags, ages, white, known)
        mobility = np.where(heard.born | (not self._may_rest), 1.0, np.minimum(tags[:, 0] / _SURE, 1.0) ** 2)
        tags[:, 2] += heard.travel * mobility
        levels, path = (
            np.where(known & (mobility[heard.owners] < 1), tame, heard.levels),
            tags[heard.owners, 2] / self._length,
        )
        way = np.abs(path - record[_PATH])
        # An innovation takes the mean level to be as it was. Where that changes by more than the noise, start afresh.
        apart = way + ages / _CHANGE + (heard.slopes * way * self._length) ** 2
        levels, variances = self._innovations(record, levels, apart, white)
        record[_PATH] = path
        self._records[slots, links], self._rows[slots, links] = record.T, heard.rows
        self._used[slots, links], self._tags[heard.slots] = tags[heard.owners, 1], tags
        undecided = np.exp(-np.square(tags[:, 1] / _YOUNG)) * np.minimum(2 * (1 - tags[:, 0]), 1.0)
        calm = np.maximum(1 - mobility, self._may_rest * undecided)
        return News(mobility, calm, levels, variances, *self._silent(heard, tags[:, 1], ages, variances))

    def _silent(self, heard: Heard, clocks: Array, ages: Array, variances: Array) -> tuple[Index, Index, Array]:
        """A sensor is silent once it has missed its turn, which is as long as that of the sensors which did report."""
        count = len(heard.slots)
        readings = np.bincount(heard.owners, minlength=count)
        turns = readings / np.bincount(heard.owners, 1 / ages.clip(1e-9), count)
        missed = (clocks[:, None] - self._used[heard.slots]) / turns[:, None]
        silent = (missed > 0.9) & (missed < _FORGOTTEN) & ~heard.born[:, None] & (self._rows[heard.slots] >= 0)
        if (crowded := np.flatnonzero(silent.sum(axis=1) > _MOST_SILENT)).size:
            latest = np.where(silent[crowded], missed[crowded], np.inf).argsort(axis=1, kind="stable")
            silent[crowded[:, None], latest[:, _MOST_SILENT:]] = False
        owners, links = silent.nonzero()
        # A silence repeats as a reading does, and a turn that is split over several updates counts once.
        weights = np.bincount(heard.owners, 1 / variances, count) / readings * (heard.dts / turns).clip(max=1.0)
        return owners, self._rows[heard.slots[owners], links].astype(np.intp), weights[owners].clip(max=1.0)

    def _find(self, heard: Heard, slots: Index) -> tuple[Index, NDArray[np.bool_]]:
        """Each reading's link, and whether it has a past. A new one takes the place of the tag's longest unused."""
        matches = self._rows[slots] == heard.rows[:, None].astype(np.int16)
        links = matches.argmax(axis=1)
        known = matches[np.arange(len(links)), links]
        if len(new := np.flatnonzero(~known)):
            owners, first, which = np.unique(heard.owners[new], return_index=True, return_inverse=True)
            used = self._used[heard.slots]
            used[heard.owners[known], links[known]] = np.inf
            links[new] = used[owners].argsort(axis=1, kind="stable")[which, np.arange(len(new)) - first[which]]
        return links, known

    def _chance_of_moving(
        self, heard: Heard, record: Array, tags: Array, ages: Array, white: Array, known: NDArray[np.bool_]
    ) -> Array:
        """An interacting multiple model filter (Blom and Bar-Shalom 1988) on the levels: constant, or wandering."""
        before, owners, switch = tags[:, 0], heard.owners, -np.expm1(-2 * heard.dts / _SWITCH) / 2
        prior = (before + switch * (1 - 2 * before)).clip(1e-9, 1 - 1e-9)
        stopped, started = (switch * before / (1 - prior))[owners], (switch * (1 - before) / prior)[owners]
        still, still_variance, moving, moving_variance = record[:4]
        gap, spare = moving - still, moving_variance - still_variance
        travel = (heard.travel / heard.dts.clip(1e-9))[owners] * ages.clip(max=1e6)
        wander = -2 * max(self._share, 0.1) * np.expm1(-travel / self._length) + (heard.slopes * travel) ** 2
        wander = np.minimum(wander, np.minimum(_SLOW * (1 - self._share) * ages, _WIDEST))
        filters = (
            (
                still + stopped * gap,
                still_variance + stopped * (spare + (1 - stopped) * gap**2) + self._share * ages / _STIR,
            ),
            (moving - started * gap, moving_variance - started * (spare - (1 - started) * gap**2) + wander),
        )
        fits = []
        tags[:, 5] = np.minimum(tags[:, 5], _MEMORY) + np.bincount(owners, known)
        for index, (level, variance) in enumerate(filters):
            variance = np.where(known, variance, 1e9)
            total, miss = variance + white, heard.levels - np.where(known, level, heard.levels)
            square = miss**2 / total
            own = tags[:, 3 + index]
            own += np.bincount(owners, (np.minimum(square, 9 * own[owners]) - own[owners]) * known) / tags[:, 5]
            own[:] = own.clip(1e-3, 1e3)
            scale = tags[owners, 3 + index] ** _OWN_NOISE
            ratio = 1 + square / scale / _DOF
            fits.append(-(np.log(total * scale) + (_DOF + 1) * np.log(ratio)) / 2)
            if not index:  # Sharp readings of a moving tag leave both filters far behind. That is no tie.
                fits[0] -= np.log(np.maximum(square / _FAR_OFF**2, 1.0)) * _DOF
            gain = variance / (variance + white * ratio * _DOF / (_DOF + 1))
            record[2 * index], record[2 * index + 1] = heard.levels - (1 - gain) * miss, gain * white
        votes = np.bincount(owners, (fits[1] - fits[0]).clip(-_LOUDEST_VOTE, _LOUDEST_VOTE) * known, len(before))
        return 1 / (1 + (1 - prior) / prior * np.exp(-votes.clip(-50, 50)))

    def _innovations(self, record: Array, levels: Array, distance: Array, white: Array) -> tuple[Array, Array]:
        """A Kalman filter of the link's fading, which is first-order Markov in distance (Gudmundson 1991).

        If the tag is at a place whose mean level is h, the fading's estimate is `echo` − `share` · h. Taking that
        from the reading leaves a reading of h whose noise is independent of all before it.
        """
        kept = np.exp(-distance)
        echo, share = kept * record[_ECHO], kept * record[_SHARE]
        variance = kept**2 * record[_FADING_VARIANCE] + self._share * (1 - kept**2)
        gain, rest = variance / (variance + white), (1 - share).clip(1e-4)
        record[_ECHO], record[_SHARE] = echo + gain * (levels - echo), share + gain * rest
        record[_FADING_VARIANCE] = (1 - gain) * variance
        return (levels - echo) / rest, (variance + white) / rest**2
