"""The keys of a link that hold sizes: a packet's law, a room, and a weight."""

from __future__ import annotations

import numbers
import re
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.powers import SIZE, TIME
from queuewright.models.inputs.tables import to_integer, to_positive
from queuewright.models.inputs.units import Amount, kind_of, parse_quantity
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import (
    Deterministic,
    Discrete,
    Distribution,
    law_units,
    load_distribution,
    load_positive_law,
)

# Bytes are counted to this fraction of one. Sums of such numbers are exact, so a packet that just fits does.
GRAIN = 1 / 1024
# The law that stands for the sizes in a log has at most this many values, so that a model stays readable.
MOST_LOGGED_SIZES = 16
_PACKETS = re.compile(r"(.*\d)\s*(?:packets?|pkts?|frames?|p)\s*", re.IGNORECASE)


def load_size(table: Any) -> Distribution:
    """A size alone is fixed, where a time alone would be exponential."""
    if isinstance(table, numbers.Real) or (isinstance(table, str) and re.search(r"\d", table)):
        return Deterministic(mean=to_positive(table))
    if isinstance(table, list | tuple):
        raise InputError(
            'is a list. For several sizes, write { dist = "discrete", values = [...], probs = [...] }.'
        )
    return load_positive_law(table)


def _without_word(value: Any) -> Any:
    """A count of packets may say so, as in "12 packets"."""
    match = _PACKETS.fullmatch(value) if isinstance(value, str) else None
    return match[1] if match else value


def _to_places(value: Any, least: int) -> int:
    value = _without_word(value)
    quantity = parse_quantity(value, SIZE) if isinstance(value, str) else None
    if quantity:
        raise InputError(
            f"counts jobs or packets, but {shown(value)} is {kind_of(quantity.power)}. Give a whole number. "
            'Only a waiting_room, in kind = "multiserver", can be a size or a time.'
        )
    return to_integer(value, least)


def to_room(value: Any) -> int | Amount:
    """A number of places, or else a size or a time. A room of no size is one of no places."""
    if isinstance(value, Amount) and value.power in (SIZE, TIME) and value.number > 0:
        return value
    value = _without_word(value)
    quantity = parse_quantity(value, SIZE) if isinstance(value, str) else None
    if quantity is None:
        return to_integer(value, 0)
    if quantity.power not in (SIZE, TIME) or quantity.amount < 0:
        raise InputError(
            f'must be a number of places, a size such as "64 kB" or a time such as "5 ms", not '
            f"{shown(value)}."
        )
    return Amount.written(quantity) if quantity.amount else 0


def law_of_sizes(sizes: Array) -> Distribution:
    """A law for the bytes of a log's packets, with their mean and their largest value.

    If there are too many distinct sizes, all below the largest are merged into the means of equal groups.
    """
    values, counts = np.unique(sizes[sizes > 0], return_counts=True)
    if len(values) > MOST_LOGGED_SIZES:
        groups = (np.cumsum(counts) - counts) * (MOST_LOGGED_SIZES - 1) // counts[:-1].sum()
        groups = np.unique(groups, return_inverse=True)[1]
        totals, counts = np.bincount(groups, values * counts), np.bincount(groups, counts)
        values = np.r_[(totals / counts)[:-1], values[-1]]
    return load_distribution(Discrete(values=values.tolist(), probs=(counts / counts.sum()).tolist()))


PacketSize = Annotated[Distribution, BeforeValidator(load_size), law_units(SIZE)]
Places = Annotated[int, BeforeValidator(lambda value: _to_places(value, 1))]
PlacesOrNone = Annotated[int, BeforeValidator(lambda value: _to_places(value, 0))]
WaitingRoom = Annotated[int | Amount, PlainValidator(to_room)]
