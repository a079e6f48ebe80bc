"""Limits that must hold with each class's rate off by a share, either way: everywhere in a box of rates.

A limit is opened into smooth pieces, of which it is the largest: `spread(loss)` has one for each ordered pair
of classes. A piece that is known to rise with every rate is worst at the top corner. Any other is tried at
every corner. It may still peak between the corners, as a difference of two losses does. So if it comes near
its limit, a pattern search climbs it from its worst corner, on a lattice of positions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from queuewright.models.base import Model
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.candidates import Candidate, reader
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.goals.expressions import Node, pieces, scale, terms, without_classes
from queuewright.optimize.pipeline.assessing import assess
from queuewright.optimize.problem import Problem, Stress
from queuewright.optimize.result import Tolerance

# A place in the box. Along each axis it runs from -EDGE, the lowest rate, to +EDGE, the highest.
Position = tuple[int, ...]
# Between two neighbours on so fine a lattice, a smooth piece hides at most 1/16,000 of its whole bulge.
EDGE = 64
# A climb first tries half-way across the box, and then this small step. If neither leads up, the corner is
# the peak. Simulated and replayed values are too rough for small steps, and go no finer than ROUGH_STEP.
PROBE_STEP, ROUGH_STEP = 2, 32
# The corners that are checked one by one for a design: some seconds' worth of formulas, and of simulations.
MOST_CORNERS, MOST_DEAR_CORNERS = 1024, 16


class ToleranceBox:
    """The rates that a problem's tolerance allows. It is a `StressSource`.

    Attributes
    ----------
    fully_checked : False once a design has passed without a look at every corner that might break it.
    """

    # All the corners of two classes.
    most_added = 4

    def __init__(self, problem: Problem, executor: Executor) -> None:
        self._problem, self._executor = problem, executor
        self._share = problem.settings.rate_tolerance or 0.0
        base = problem.space.base
        arriving = [name for name in base.names if any(name not in absent for absent in problem.absent)]
        self._corner_count = 2.0 ** len(arriving)
        # Where arrivals themselves change the phase, the classes' rates can only move together.
        together = any(each.changes_phase for each in base.classes)
        self._axes = [arriving] if together else [[name] for name in arriving]
        self._top: Position = tuple(EDGE for _ in self._axes)
        self._beyond_the_top = False
        self.fully_checked = len(self._axes) == len(arriving)

    def top_corner(self) -> tuple[Stress, ...]:
        """All rates at their highest, which most limits find the hardest."""
        return self._stresses(self._top)

    def breaking(self, model: Model, judged_by: Problem) -> list[tuple[Stress, ...]]:
        """For each limit that the design breaks, and for stability, the position where it does worst."""
        parts = [piece for limit in judged_by.limits for piece in pieces(scale(1 / limit.unit, limit.excess))]
        doubtful = [piece for piece in parts if not _rises(piece, model)]
        if not doubtful:
            return []  # the search itself has checked the top corner
        self._executor.begin("Checking the rate tolerance")
        self._beyond_the_top = True
        survey = _Survey(self, model, judged_by, doubtful)
        dear = judged_by.traits.by_jobs or bool(judged_by.screened_tails)
        if 2 ** len(self._axes) <= (MOST_DEAR_CORNERS if dear else MOST_CORNERS):
            corners = list(itertools.product((EDGE, -EDGE), repeat=len(self._axes)))
        else:
            corners = self._likely_worst(survey)
            self.fully_checked = False
        for corner in corners:
            survey.values(corner)
        if not self._failures(survey, judged_by):
            self._search_inside(survey, corners, rough=judged_by.traits.by_jobs)
        return [self._stresses(position) for position in self._failures(survey, judged_by)]

    def record(self, stresses: Sequence[Stress], checked: bool) -> Tolerance:
        """For the result of a search under these stresses. `checked` is False if its check was stopped."""
        used = list(dict.fromkeys(self._name(self._position_of(each)) for each in stresses if each.factors))
        return Tolerance(
            share=self._share,
            corners=self._corner_count,
            used=used,
            checked=checked and self.fully_checked,
            coverage=self._coverage(used, checked),
        )

    def _coverage(self, used: list[str], checked: bool) -> str:
        if not checked:
            return f"The search was stopped, so the limits were checked only with {'; and with '.join(used)}."
        if not self.fully_checked:
            return (
                "Not every corner of the rate tolerance could be checked, since there are too many or the "
                "classes' rates cannot be set apart. The limits hold at those that are likely to be the "
                "worst."
            )
        if not self._beyond_the_top:
            return "The limits were checked with all rates at their highest, where each is known to be worst."
        return (
            f"The limits were checked at all {self._corner_count:,.0f} combinations of the highest and the "
            "lowest rates. Where one came near to breaking, the rates in between were searched too."
        )

    def _position_of(self, stress: Stress) -> Position:
        return tuple(round((stress.factors[axis[0]] - 1) / self._share * EDGE) for axis in self._axes)

    def _name(self, position: Position) -> str:
        def change(place: int) -> str:
            return f"{100 * self._share * place / EDGE:+.6g}%" if place else "as stated"

        if len(set(position)) == 1:
            return f"all rates {change(position[0])}"
        return ", ".join(
            f"{name} {change(place)}" for [name], place in zip(self._axes, position, strict=True)
        )

    def _stresses(self, position: Position) -> tuple[Stress, ...]:
        """The position, applied to each traffic level of the problem."""
        name = self._name(position)
        factors = {
            class_name: 1 + self._share * place / EDGE
            for axis, place in zip(self._axes, position, strict=True)
            for class_name in axis
        }
        return tuple(Stress.based_on(level, name, factors=factors) for level in self._problem.traffic_levels)

    def judge_at(self, position: Position, model: Model, judged_by: Problem) -> Candidate:
        """The design's limits at one position alone."""
        only = replace(judged_by, scenarios=self._stresses(position), objectives=())
        return assess(only, model, self._executor)

    def _failures(self, survey: _Survey, judged_by: Problem) -> list[Position]:
        """A position that is among the problem's stresses was judged by the search, with more care."""
        fresh = {
            position: found
            for position, found in survey.judged.items()
            if self._stresses(position)[0] not in judged_by.stresses
        }
        worst = [next((position for position, found in fresh.items() if found.unstable), None)]
        for k in range(len(judged_by.limits)):
            excesses = {
                place: each.checks[k].excess for place, each in fresh.items() if not each.checks[k].met
            }
            worst.append(max(excesses, key=excesses.__getitem__, default=None))
        return [position for position in dict.fromkeys(worst) if position is not None]

    def _likely_worst(self, survey: _Survey) -> list[Position]:
        """For each piece, the corner that lowers just the rates whose lowering alone makes it worse."""
        at_top = survey.values(self._top)
        lowered = [survey.values(_moved(self._top, axis, -2 * EDGE)) for axis in range(len(self._axes))]
        by_piece = [
            tuple(-EDGE if values[k] > at_top[k] else EDGE for values in lowered) for k in range(len(at_top))
        ]
        worst_first = np.argsort(-at_top)[:MOST_DEAR_CORNERS]
        return list(dict.fromkeys([self._top, *(by_piece[k] for k in worst_first)]))

    def _search_inside(self, survey: _Survey, corners: list[Position], rough: bool) -> None:
        centre = tuple(0 for _ in self._axes)
        known = [*corners, centre]
        table = np.array([survey.values(position) for position in known])
        for k, piece in enumerate(survey.pieces):
            highest, lowest = table[:, k].max(), table[:, k].min()
            # To break from further off, a piece would have to bulge by more than it changes across the box.
            near = math.isfinite(lowest) and highest + (highest - lowest) > 0
            if near and not (rough and len(list(piece.leaves("metric"))) == 1):
                _climb(survey, k, known[int(table[:, k].argmax())], rough)


class _Survey:
    """One design, judged at the positions that have been asked for."""

    def __init__(self, box: ToleranceBox, model: Model, judged_by: Problem, parts: list[Node]) -> None:
        self._box, self._model, self._judged_by = box, model, judged_by
        self.pieces = parts
        self.judged: dict[Position, Candidate] = {}
        self._values: dict[Position, Array] = {}

    def values(self, position: Position) -> Array:
        """Each piece in the traffic level where it is worst. Above 0 it breaks its limit."""
        if position not in self.judged:
            found = self.judged[position] = self._box.judge_at(position, self._model, self._judged_by)
            by_level = [
                [
                    kept.evaluate(reader(model, each.rough_metrics)) if kept else -math.inf
                    for kept in (without_classes(piece, each.absent) for piece in self.pieces)
                ]
                for model, each in found.by_scenario
            ]
            self._values[position] = np.where(np.isnan(by_level), math.inf, by_level).max(0)
        return self._values[position]


def _climb(survey: _Survey, piece: int, start: Position, rough: bool) -> None:
    """A pattern search for the piece's peak. The survey keeps every position that it visits."""

    def higher_neighbour(position: Position, step: int) -> Position | None:
        moves = [_moved(position, axis, sign * step) for axis in range(len(position)) for sign in (-1, 1)]
        best = max([position, *moves], key=lambda each: survey.values(each)[piece])
        return None if best == position else best

    first_steps = (EDGE,) if rough else (EDGE, PROBE_STEP)
    at_corner = any(start)
    if at_corner and not any(higher_neighbour(start, step) for step in first_steps):
        return
    position, step = start, EDGE
    while step >= (ROUGH_STEP if rough else 1):
        higher = higher_neighbour(position, step)
        if higher is None:
            step //= 2
        else:
            position = higher


def _moved(position: Position, axis: int, step: int) -> Position:
    """One step along an axis, as far as the box goes."""
    place = max(-EDGE, min(EDGE, position[axis] + step))
    return (*position[:axis], place, *position[axis + 1 :])


def _rises(piece: Node, model: Model) -> bool:
    """Whether the piece is known never to fall when one class's rate rises."""
    if any(piece.leaves("function")):
        return False
    rising = model.rising_metrics()
    return all(
        not any(node.leaves("metric")) or (factor >= 0 and node.op == "metric" and node.value[0] in rising)
        for factor, node in terms(piece)
    )
