"""What each sensor has heard of each tag of late, and so what an update adds to what the filter has been told.

A link keeps a mean reading, and counts the turns in which it was heard and missed. The counts fade as the tag moves on
to places with other errors. An update gives the filter the link's new summary, and takes back what is left of the old.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kviff_ros.core.readings import Array, Index
from kviff_ros.models.likelihood import link_weights
from kviff_ros.tracking.tagged import rest
from kviff_ros.tracking.tagged.track_table import grown

MOST_LINKS = 64  # Sensors remembered per tag, and so the most that one update uses. The loudest say nearly all.
_LINK = np.dtype([*rest.LINK.descr, *((name, float) for name in ("mean", "heard", "missed", "path", "heard_at"))])
_TAG = np.dtype([*rest.TAG.descr, *((name, float) for name in ("clock", "path", "turn"))])


class Pairs(NamedTuple):
    """The P links of an update, sorted by tag: those that were heard, and those of sensors that might have been.

    Attributes:
        owners, rows: The tag's index among the update's, and the sensor's row.
        repeats: How many readings `values` is the mean of; 0 where there is none.
        levels: The values in units of their noise.
        slopes: How much a level changes per unit of distance, by the signal law.
        smoothing: The seconds over which the sensor averages.
    """

    owners: Index
    rows: Index
    repeats: Array
    values: Array
    levels: Array
    slopes: Array
    smoothing: Array


class Innovations(NamedTuple):
    """What an update's readings say, given those before them.

    Attributes:
        mobility: (K,) the share of its motion that each tag gets.
        forgotten: (K,) the share of what is known of a resting tag that is to be found out anew.
        calm: (K,) from 0 to 1, how far a shown position may be held: the tag rests, or is too new to tell.
        means, precisions, weights: (2, P) each link's summary now and before, as in `likelihood.Heard`.
        silences: (P,) the weight of its missed turns, now less before.
    """

    mobility: Array
    forgotten: Array
    calm: Array
    means: Array
    precisions: Array
    weights: Array
    silences: Array


@dataclass(frozen=True)
class LinkSettings:
    """`share` of the noise's variance belongs to the place, and changes over `length`.

    Attributes:
        may_rest: Whether a tag can stay where it is. A motion model of the user's own decides that itself.
        sure: A tag gets all of its motion down to this chance of moving, since lagging costs more than wandering.
        memory: The seconds over which a resting tag's readings are averaged.
        young: The seconds that it takes to notice rest.
        lagging: A mean spans no more way than that in which the level changes by 2 / `lagging` standard deviations.
        due: The share of a turn after which a sensor that has not reported again has missed the tag.
        first_mean: The share of its window that a running mean counts for when a tag has only just come.
    """

    share: float
    length: float
    may_rest: bool
    sure: float = 0.07
    memory: float = 200.0
    young: float = 10.0
    lagging: float = 2.0
    due: float = 0.9
    first_mean: float = 0.2


class Links:
    """A table of `width` links for each slot of the track table."""

    def __init__(self, sensors: int, settings: LinkSettings) -> None:
        self.settings, self._rest = settings, rest.RestDetector(settings.share)
        self.width = min(sensors, MOST_LINKS)
        self.rows = np.full((1, self.width), -1, np.int16)
        self.records = np.zeros((1, self.width), _LINK)
        self.tags = np.zeros(1, _TAG)

    def forget(self, slots: Index) -> None:
        """Give these slots to new tags. A tag's `turn`, the usual time between a sensor's readings, is unknown."""
        least = int(slots.max(initial=0)) + 1
        self.rows, self.records, self.tags = (grown(table, least) for table in (self.rows, self.records, self.tags))
        self.rows[slots] = -1
        self.tags[slots] = (*self._rest.new_tag, 0.0, 0.0, np.inf)

    def update(self, slots: Index, dts: Array, travel: Array, fresh: NDArray[np.bool_], pairs: Pairs) -> Innovations:
        """For K tags that get as far as `travel` in `dts` if they move. Those that are `fresh` know nothing yet."""
        given, owners, heard = self.settings, pairs.owners, pairs.repeats > 0
        tags = self.tags[slots]
        tags["clock"] += dts
        columns, known = self._find(slots, pairs)
        places = slots[owners] * self.width + columns
        links = _rows(self.records).take(places, axis=0).view(_LINK)[:, 0]
        links[~known] = np.zeros(1, _LINK)
        # A sensor that has never heard the tag has been silent since the tag came.
        waited = tags["clock"][owners] - links["heard_at"]
        ages = np.where(links["heard"] > 0, waited, np.inf)
        self._time_turns(tags, owners[heard], ages[heard])
        # A running mean counts for the share of its window that is new. The first of a new tag holds few packets.
        new = np.minimum(ages, waited + given.first_mean * pairs.smoothing) / (pairs.smoothing + 1e-9)
        looks = np.where(pairs.smoothing > 0, np.minimum(new, heard), pairs.repeats)
        turns = tags["turn"][owners]
        misses = ~heard * (waited >= given.due * turns) * np.minimum(dts[owners] / turns, 1.0)

        speed = (travel / dts.clip(1e-9))[owners] * ages.clip(max=1e6)
        wander = -2 * max(given.share, 0.1) * np.expm1(-speed / given.length) + (pairs.slopes * speed) ** 2
        white = (1 - given.share) / np.maximum(looks, 1.0)
        some = _rows(links)[heard].view(_LINK)[:, 0]
        readings = (pairs.levels, white, ages, wander.clip(max=4.0))
        self._rest.update(tags, dts, some, owners[heard], tuple(column[heard] for column in readings))
        _rows(links)[heard] = _rows(some)
        mobility = np.minimum(tags["moving"] / given.sure, 1.0) ** 2 if given.may_rest else np.ones(len(tags))
        aged = (2 * dts / given.memory).clip(max=1.5)
        tags["path"] += travel * mobility / given.length + aged

        path = tags["path"][owners]
        way = path - links["path"]
        # A mean over a long way would lag behind the level itself. It is then kept shorter, and counts for less.
        kept = _kept(np.maximum(way, given.lagging * pairs.slopes * way * given.length * mobility[owners]))
        worth = np.where(fresh[owners] | ~known, 1.0, (1 - _kept(way) + 1e-9) / (1 - kept + 1e-9))
        means, precisions, weights, silences = self._summed_up(
            links, kept, ~fresh[owners] * kept, looks, misses, pairs.values
        )
        worth = 1 / (1 + given.share * (1 / worth - 1) * (precisions[0] ** 2).clip(max=1 / (given.share + 1e-9)))
        summaries = means, precisions, weights * worth, silences * worth
        links["path"] = path
        links["heard_at"] = np.where(heard, tags["clock"][owners], links["heard_at"])
        _rows(self.records)[places], self.rows[slots[owners], columns] = _rows(links), pairs.rows
        self.tags[slots] = tags
        undecided = np.exp(-np.square(tags["clock"] / given.young)) * np.minimum(2 * (1 - tags["moving"]), 1.0)
        calm = np.maximum(1 - mobility, given.may_rest * undecided)
        return Innovations(mobility, (1 - _kept(aged)) * (1 - mobility), calm, *summaries)

    def _summed_up(
        self, links: np.ndarray, kept: Array, told: Array, looks: Array, misses: Array, values: Array
    ) -> tuple[Array, ...]:
        """Add the update's turns to the share `kept` of the links' summaries, of which the filter knows `told`."""
        # A summary that fades this fast never holds more turns than 1 / (1 − kept), however long the rest before it.
        most = np.maximum(looks + misses, 1.0) / (1 - kept + 1e-9)
        cut = np.minimum(most / (links["heard"] + links["missed"] + 1e-9), 1.0)
        heard, missed, mean = links["heard"] * cut, links["missed"] * cut, links["mean"].copy()
        links["heard"], links["missed"] = kept * heard + looks + 1e-30 * (heard > 0), kept * missed + misses
        links["mean"] += (values - mean) * looks / (links["heard"] + 1e-30)
        both = np.array([links["heard"], heard]), np.array([links["missed"], missed])
        precisions, weights, silences = link_weights(*both, self.settings.share)
        weights[1] *= -told
        return np.array([links["mean"], mean]), precisions, weights, silences[0] - told * silences[1]

    def _time_turns(self, tags: np.ndarray, owners: Index, ages: Array) -> None:
        """Follow the lower part of the times between a sensor's readings. Longer ones hold missed packets."""
        timed = np.isfinite(ages) & (ages > 0)
        owners, ages = owners[timed], ages[timed]
        shortest = np.full(len(tags), np.inf)
        np.minimum.at(shortest, owners, ages)
        turn = np.where(np.isinf(tags["turn"]), shortest, tags["turn"])
        change = np.log(ages / turn[owners]).clip(-1, 1)
        sums = np.bincount(owners, np.where(change < 0, change, change / 3), len(tags))
        tags["turn"] = turn * np.exp(sums / (np.bincount(owners, minlength=len(tags)) + 8))

    def _find(self, slots: Index, pairs: Pairs) -> tuple[Index, NDArray[np.bool_]]:
        """Each pair's column, and whether it has a past. A new link takes the place of the tag's longest unused."""
        matches = self.rows[slots[pairs.owners]] == pairs.rows[:, None].astype(np.int16)
        columns = matches.argmax(axis=1)
        known = matches[np.arange(len(columns)), columns]
        if len(new := np.flatnonzero(~known)):
            owners, first, which = np.unique(pairs.owners[new], return_index=True, return_inverse=True)
            used = np.where(self.rows[slots] < 0, -1.0, self.records["path"][slots])
            used[pairs.owners[known], columns[known]] = np.inf
            columns[new] = used[owners].argsort(axis=1, kind="stable")[which, np.arange(len(new)) - first[which]]
        return columns, known


def _rows(links: np.ndarray) -> Array:
    """A view of links as plain rows, which NumPy copies many times faster than records."""
    return links.reshape(-1).view(float).reshape(links.size, -1)


def _kept(lengths: Array) -> Array:
    """The share of a summary that is left so many lengths on.

    It makes a run of readings worth as much as under fading that is first-order Markov (Gudmundson 1991).
    """
    return 2 / (1 + np.exp(lengths.clip(max=50)))
