"""The forms of a jump scheme, and their params.

The size of a scheme depends on the buffers, which may vary too. So there are params for the largest scheme of
any layout. A layout ignores the rows that it lacks, and cuts each threshold down to its own high buffer.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from queuewright.optimize.space.params import Param

PROBABILITY = Param("real", 0, 1)


def _rooms(model: Any) -> list[int]:
    """For each row of a design's jump matrix, the places in the high buffer."""
    buffers = model.buffer_space()
    rooms: list[int] = buffers.room()[: buffers.matrix_shape[0]].tolist()
    return rooms


def _largest_rooms(extremes: Sequence[Any]) -> list[int]:
    """The most that each row has in any layout. A row exists only if the low queue gets so many places."""
    layouts = [model.buffer_space() for model in extremes]
    rows = max(each.matrix_shape[0] for each in layouts)
    columns = max(each.matrix_shape[1] for each in layouts)
    places = max(each.places for each in layouts)
    return [min(columns, places - row) for row in range(rows)]


def _spelled_thresholds(model: Any) -> list[int] | None:
    """The thresholds of a design with no scheme or with a simple rule. None for any other design."""
    scheme = model.jump
    rows, columns = model.buffer_space().matrix_shape
    if scheme is None:
        return [-1] * rows
    if scheme.high_at_most is None and scheme.low_at_least is None:
        return None
    most = columns - 1 if scheme.high_at_most is None else scheme.high_at_most
    return [most if row >= (scheme.low_at_least or 0) else -1 for row in range(rows)]


class Form:
    """One way of writing a scheme. The methods are those of a `Dimension`, and `model` has the layout."""

    def params(self, extremes: Sequence[Any]) -> Iterator[tuple[str, Param]]:
        raise NotImplementedError

    def decode(self, params: Mapping[str, Any], model: Any) -> dict[str, Any]:
        raise NotImplementedError

    def encode(self, scheme: Mapping[str, Any], model: Any) -> dict[str, Any]:
        raise NotImplementedError

    def rewritten(self, model: Any) -> dict[str, Any] | None:
        """The design's scheme in this form. None if it has this form already, or cannot have it."""
        raise NotImplementedError

    def completed(self, scheme: Mapping[str, Any]) -> dict[str, Any]:
        """The scheme with every key of this form written out."""
        return dict(scheme)


class SimpleRule(Form):
    def params(self, extremes: Sequence[Any]) -> Iterator[tuple[str, Param]]:
        rooms = _largest_rooms(extremes)
        yield "high_at_most", Param("whole", -1, rooms[0] - 1)
        yield "low_at_least", Param("whole", 0, len(rooms) - 1)

    def decode(self, params: Mapping[str, Any], model: Any) -> dict[str, Any]:
        rooms = _rooms(model)
        low = min(params["low_at_least"], len(rooms) - 1)
        high = min(params["high_at_most"], rooms[low] - 1)
        return {"high_at_most": high, "low_at_least": low if high >= 0 else 0}

    def encode(self, scheme: Mapping[str, Any], model: Any) -> dict[str, Any]:
        return dict(scheme)

    def rewritten(self, model: Any) -> dict[str, Any] | None:
        return {"high_at_most": -1, "low_at_least": 0} if model.jump is None else None


class Thresholds(Form):
    def params(self, extremes: Sequence[Any]) -> Iterator[tuple[str, Param]]:
        for row, room in enumerate(_largest_rooms(extremes)):
            yield f"thresholds[{row}]", Param("whole", -1, room - 1)

    def decode(self, params: Mapping[str, Any], model: Any) -> dict[str, Any]:
        rooms = enumerate(_rooms(model))
        return {"thresholds": [min(params[f"thresholds[{row}]"], room - 1) for row, room in rooms]}

    def encode(self, scheme: Mapping[str, Any], model: Any) -> dict[str, Any]:
        return {f"thresholds[{row}]": each for row, each in enumerate(scheme["thresholds"])}

    def rewritten(self, model: Any) -> dict[str, Any] | None:
        thresholds = _spelled_thresholds(model)
        return None if thresholds is None else {"thresholds": thresholds}


class MonotoneThresholds(Thresholds):
    """All thresholds have one range, and those that a layout uses are sorted."""

    def params(self, extremes: Sequence[Any]) -> Iterator[tuple[str, Param]]:
        rooms = _largest_rooms(extremes)
        for row in range(len(rooms)):
            yield f"thresholds[{row}]", Param("whole", -1, rooms[0] - 1)

    def decode(self, params: Mapping[str, Any], model: Any) -> dict[str, Any]:
        rows, columns = model.buffer_space().matrix_shape
        return {"thresholds": sorted(min(params[f"thresholds[{row}]"], columns - 1) for row in range(rows))}


class RandomizedThresholds(Thresholds):
    """Each row also has a jump probability at or below its threshold, and one above it."""

    # The two keys, with the probabilities that plain thresholds have.
    _SIDES = {"below": 1.0, "above": 0.0}

    def params(self, extremes: Sequence[Any]) -> Iterator[tuple[str, Param]]:
        yield from super().params(extremes)
        for side in self._SIDES:
            for row in range(len(_largest_rooms(extremes))):
                yield f"{side}[{row}]", PROBABILITY

    def decode(self, params: Mapping[str, Any], model: Any) -> dict[str, Any]:
        scheme = super().decode(params, model)
        rows = range(len(scheme["thresholds"]))
        return scheme | {side: [params[f"{side}[{row}]"] for row in rows] for side in self._SIDES}

    def encode(self, scheme: Mapping[str, Any], model: Any) -> dict[str, Any]:
        params = super().encode(scheme, model)
        for side, usual in self._SIDES.items():
            chances = scheme.get(side, [usual] * len(scheme["thresholds"]))
            params |= {f"{side}[{row}]": each for row, each in enumerate(chances)}
        return params

    def rewritten(self, model: Any) -> dict[str, Any] | None:
        scheme = super().rewritten(model)
        return None if scheme is None else self.completed(scheme)

    def completed(self, scheme: Mapping[str, Any]) -> dict[str, Any]:
        rows = len(scheme["thresholds"])
        return {side: [usual] * rows for side, usual in self._SIDES.items()} | dict(scheme)


class Matrix(Form):
    """The entries that a common buffer never uses are 0, and have no param."""

    def params(self, extremes: Sequence[Any]) -> Iterator[tuple[str, Param]]:
        for row, room in enumerate(_largest_rooms(extremes)):
            for column in range(room):
                yield f"matrix[{row}][{column}]", PROBABILITY

    def decode(self, params: Mapping[str, Any], model: Any) -> dict[str, Any]:
        rooms = _rooms(model)
        rows = [
            [params[f"matrix[{row}][{column}]"] for column in range(room)] + [0.0] * (rooms[0] - room)
            for row, room in enumerate(rooms)
        ]
        return {"matrix": rows}

    def encode(self, scheme: Mapping[str, Any], model: Any) -> dict[str, Any]:
        return {
            f"matrix[{row}][{column}]": scheme["matrix"][row][column]
            for row, room in enumerate(_rooms(model))
            for column in range(room)
        }

    def rewritten(self, model: Any) -> dict[str, Any] | None:
        if model.jump is not None and model.jump.matrix is not None:
            return None
        return {"matrix": model.jump_matrix().tolist()}


FORMS: dict[str, Form] = {
    "simple": SimpleRule(),
    "thresholds": Thresholds(),
    "monotone-thresholds": MonotoneThresholds(),
    "randomized-thresholds": RandomizedThresholds(),
    "matrix": Matrix(),
}
