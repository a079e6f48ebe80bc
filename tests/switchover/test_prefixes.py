import numpy as np
import pytest
from pytest import approx

from queuewright.models import InputError
from queuewright.models.switchover.means.prefixes import Prefixes, orders

BY_CLASS = ("delay", "wait", "number", "serving", "switching")


def unbounded(value):
    return np.inf if value is None else value


@pytest.mark.parametrize("load", [0.4, 0.85])
def test_every_prefix_agrees_with_the_binary_tree(random_model, scheme, load):
    model = random_model(5, 4, scheme, load)
    batch = Prefixes.root(model.queue())
    for size in (4, 12, 24, 24):
        batch = batch.children()
        assert len(batch) == size
        for row in range(0, size, 3):
            level = model.replace(classes=[model.classes[index] for index in batch.order[row]])
            result, last = level.evaluate("binary-tree"), level.names[-1]
            assert batch.stable[row] == (not result.unstable)
            for metric in (*BY_CLASS, "traffic") if batch.stable[row] else BY_CLASS:
                assert getattr(batch, metric)[row] == approx(
                    unbounded(result.metrics[metric][last]), rel=1e-9
                )
            for metric in ("idle", "busy_period", "busy_period_second_moment"):
                assert getattr(batch, metric)[row] == approx(unbounded(result.metrics[metric]), rel=1e-9)


def test_complete_orders_agree_with_exact(random_model, scheme):
    model = random_model(2, 20, scheme, load=0.3)
    listed = np.random.default_rng(0).permuted(np.tile(np.arange(20), (4, 1)), axis=1)
    listed[1] = [*listed[0, :-2], listed[0, -1], listed[0, -2]]
    found = orders(model.queue(), listed)
    for row, order in enumerate(listed):
        metrics = model.replace(classes=[model.classes[index] for index in order]).evaluate().metrics
        for metric in (*BY_CLASS, "traffic"):
            assert getattr(found, metric)[row] == approx([metrics[metric][x] for x in model.names], rel=1e-10)
        assert found.busy_period[row] == approx(metrics["busy_period"], rel=1e-10)


def test_a_part_of_a_batch_extends_like_the_whole(random_model):
    batch = Prefixes.root(random_model(3, 5, "resume").queue()).children().children()
    assert (
        batch.take([7, 2]).children().delay.tolist() == batch.children().delay[[21, 22, 23, 6, 7, 8]].tolist()
    )
    assert len(batch.take(np.zeros(20, bool)).children().children()) == 0


@pytest.mark.parametrize("seed", range(6))
def test_floors_hold_in_every_lower_place(random_model, scheme, seed):
    batch = Prefixes.root(random_model(seed, 5, scheme, load=0.3 + 0.1 * seed).queue())
    floors = {}
    for _ in range(5):
        batch = batch.children()
        for row, (*above, last) in enumerate(batch.order.tolist()):
            bounds, names = batch.floors, ("delay", "serving", "switching")
            floors[*above, last] = np.array([getattr(bounds, name)[row] for name in names])
            actual = np.array([getattr(batch, name)[row] for name in names])
            assert bounds.stable[row] == np.isfinite(bounds.serving[row])
            for depth in range(len(above) + 1):
                assert np.all(floors[*above[:depth], last] <= actual * (1 + 1e-10))
    assert (
        np.median(batch.floors.delay[batch.stable] / batch.delay[batch.stable]) > 0.8
        or not batch.stable.any()
    )


def test_bad_indexes(random_model):
    model = random_model(0, 3, "resume")
    batch = Prefixes.root(model.queue()).children()
    for parents, classes in (([0], [0]), ([3], [1]), ([0], [-1]), ([0, 1], [2]), ([0.5], [1])):
        with pytest.raises(InputError, match="_indexes"):
            batch.extend(parents, classes)
    with pytest.raises(InputError, match="orders"):
        orders(model.queue(), [[0, 1, 1]])
