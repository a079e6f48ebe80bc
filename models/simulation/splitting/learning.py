"""Finding home, and the weight that a copy should have in each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from queuewright.models.simulation.servers.station import Station
from queuewright.models.simulation.splitting import excursions
from queuewright.models.simulation.splitting.budget import Budget
from queuewright.models.simulation.splitting.cells import Table
from queuewright.models.simulation.splitting.chances import Chances
from queuewright.models.simulation.splitting.importance import NEGLIGIBLE, set_targets
from queuewright.models.simulation.splitting.paths import Path, Size
from queuewright.models.simulation.splitting.views import View

# Home is the commonest cells, which together hold this share of the survey's events in their phase. The empty
# state would not do: many servers, or an overloaded class, hardly ever reach it.
SURVEY_EVENTS, HOME_SHARE = 100_000, 0.1
# Exploring goes on in rounds until each kind of loss has been seen this often, and each cell likewise. With
# 40 events for a cell, estimates came out low and their intervals too narrow.
ROUND_EVENTS, MOST_ROUNDS, ENOUGH_HITS, EVENTS_PER_CELL = 250_000, 32, 100, 250
# Copies in one split. The targets of exploring are noisy, so it splits gently unless that finds no loss.
FEWEST_COPIES, MOST_COPIES = 4, 100
# Excursions of fewer events than this, on average, die out before they have explored much.
BRIEF_EXCURSION = 200
# No copy is made lighter than this, so losses much below it are not found.
LEAST_WEIGHT = 1e-30
# Refining stops once each score is spread over as many excursions as this, in effect.
ENOUGH_EXCURSIONS, MOST_REFINEMENTS = 5, 6
# Counts that were made under worse targets are less reliable, so each refinement keeps only this share.
KEPT_COUNTS = 0.3
# The work of the guard against missed routes, as a share of the rest, while refining and in the end.
REFINING_GUARD, FINAL_GUARD = 1.0, 0.25
# The excursions get this many times the events of the main path.
EXCURSION_WORK = 9


@dataclass(frozen=True)
class Guide:
    """What measuring needs: the table, its settings of `excursions.RUN`, and the size of a stack."""

    table: Table
    home_phase: int
    start_chance: float
    size: Size


def learn(
    station: Station,
    chances: Chances,
    view: View,
    phase: int,
    warmup: int,
    generator: np.random.Generator,
    budget: Budget,
) -> Guide | None:
    """Start in `phase`, and discard `warmup` events. The result is None if no loss was found."""
    table = Table.blank(view.gauges, len(view.losses))
    path = Path(station, chances, table, view.losses, phase, generator, Size())
    budget.run_for(path, min(warmup, budget.events / 8))
    table.seen["visits"] = 0
    budget.run_for(path, min(max(SURVEY_EVENTS, warmup), budget.events / 4))
    if not table.seen["visits"].any():
        return None
    home_phase, between_visits = _choose_home(table)
    _explore(path, table, budget)
    if not path.scores["hits"].any():
        return None

    def start_chance(guard: float) -> float:
        return min(1.0, EXCURSION_WORK * between_visits / max(set_targets(table, guard), 1.0))

    found = path.scores["hits"] > 0
    path.run.stage, path.run.most_copies = excursions.REFINING, MOST_COPIES
    for refinement in range(MOST_REFINEMENTS):
        if budget.spent:
            break
        path.run.start_chance = start_chance(REFINING_GUARD)
        table.discount(KEPT_COUNTS)
        path.drop_excursion()
        path.clear_scores()
        budget.run_for(path, 2 * ROUND_EVENTS * 2**refinement)
        scores = path.scores[found]
        if np.all(scores["total"] ** 2 > ENOUGH_EXCURSIONS * scores["squares"]):
            break
    return Guide(table, home_phase, start_chance(FINAL_GUARD), path.size)


def _choose_home(table: Table) -> tuple[int, float]:
    """Mark the cells of home. Returns their phase, and the mean number of events between visits to them."""
    cells = table.seen
    phase = int(np.bincount(cells["phase"], cells["visits"]).argmax())
    visits = np.where(cells["phase"] == phase, cells["visits"], 0.0)
    commonest = np.argsort(-visits, kind="stable")
    home = commonest[: np.searchsorted(np.cumsum(visits[commonest]), HOME_SHARE * visits.sum()) + 1]
    cells["home"][home] = True
    between_visits = float(cells["visits"].sum() / visits[home].sum())
    cells["visits"] = 0
    return phase, between_visits


def _explore(path: Path, table: Table, budget: Budget) -> None:
    """Visit all cells about equally often, down to those that are rarer than the rarest loss."""
    run, scores, began = path.run, path.scores, path.events
    run.stage, run.start_chance, run.most_copies = excursions.EXPLORING, 1.0, FEWEST_COPIES
    run.floor, run.lowest_floor = 1.0, LEAST_WEIGHT
    # Refining needs events too.
    last = began + int(min(MOST_ROUNDS * ROUND_EVENTS, budget.events / 2))
    while path.events < last and not budget.spent:
        cells_before, excursions_before = len(table.seen), int(run.excursions)
        budget.run_for(path, min(ROUND_EVENTS, last - path.events))
        least_score = (scores["total"] + scores["current"]).min() / max(run.excursions, 1)
        run.lowest_floor = max(LEAST_WEIGHT, NEGLIGIBLE * least_score)
        if scores["hits"].min() < ENOUGH_HITS:
            # In a lightly loaded queue, each further job is so unlikely that a few copies never get there.
            brief = run.excursions - excursions_before > ROUND_EVENTS / BRIEF_EXCURSION
            if brief and len(table.seen) < 1.1 * cells_before:
                run.most_copies = min(2 * run.most_copies, MOST_COPIES)
        elif path.events - began >= EVENTS_PER_CELL * len(table.seen):
            return
