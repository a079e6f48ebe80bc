"""Zones as cells write them: by an offset such as +02:00, or by letters such as EDT."""

from __future__ import annotations

import datetime
import zoneinfo

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.spellings import EPOCH, zone_offset

NO_ZONE = np.iinfo(np.int32).min
# Hours ahead of UTC: the names of RFC 5322, and those of Europe. The names of `timezone` go before these.
_USUAL_NAMES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_USUAL_NAMES |= {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}


class Zones:
    """The zones of one column.

    What letters mean is known only once the dates are. Until then the k-th name has the code NO_ZONE + k.
    """

    def __init__(self, column: str, timezone: str | None) -> None:
        self._column, self._timezone = column, timezone
        self._codes = {"": NO_ZONE}

    def code(self, text: str) -> int:
        """Seconds ahead of UTC, or the code of a name."""
        offset = zone_offset(text)
        if offset is not None:
            return offset
        return self._codes.setdefault(text.strip().upper(), NO_ZONE + len(self._codes))

    def offsets(self, codes: Array, days: Array) -> Array:
        """Seconds ahead of UTC, or NO_ZONE, for the codes of readable cells on these days since 1970."""
        names = [name for name, code in self._codes.items() if name and np.any(codes == code)]
        if not names:
            return codes
        known = {name: 3600 * hours for name, hours in _USUAL_NAMES.items()} | self._own_names(days)
        offsets = codes.copy()
        for name in names:
            is_the_only_one = np.all((codes == self._codes[name]) | (codes == NO_ZONE))
            if name not in known and not is_the_only_one:
                raise InputError(
                    f"must name the zone that has {shown(name)}, since the column {shown(self._column)} "
                    'changes between zones. Write one such as "Australia/Sydney".',
                    "timezone",
                )
            offsets[codes == self._codes[name]] = known.get(name, NO_ZONE)
        return offsets

    def _own_names(self, days: Array) -> dict[str, int]:
        """The offsets of the names that `timezone` has on these days, and half a year from the first."""
        if not self._timezone:
            return {}
        zone, names = zoneinfo.ZoneInfo(self._timezone), {}
        distinct = np.unique(days).tolist()
        for day in (distinct[0] - 182, *distinct, distinct[-1] + 1):
            moment = datetime.datetime.fromordinal(EPOCH + day).replace(tzinfo=zone)
            names[moment.tzname() or ""] = int((moment.utcoffset() or datetime.timedelta()).total_seconds())
        return names
