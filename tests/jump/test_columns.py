"""Column generation, and the relaxations of branch and bound, against linear programmes over every policy."""

import itertools
import math

import numpy as np
import pytest
from jump_oracle import jump_model
from scipy.optimize import linprog

from queuewright.models.jump.exact.level_chain import as_levels
from queuewright.models.jump.exact.means import LOST_H, LOST_L, MEANS, ONE, QUEUED_H, QUEUED_L, TAKEN_L
from queuewright.models.jump.exact.policy_iteration import policy_iteration
from queuewright.optimize.algorithms.columns import Column, Mixture, Priced, Programme, Row
from queuewright.optimize.families.jump.bound.relaxations import ScenarioRelaxation
from queuewright.optimize.families.jump.checkpoints import Checkpoint


def optimum(corners, top, bottom, forms):
    """The least ratio over the convex hull of the corners, by the substitution of Charnes and Cooper."""
    found = linprog(corners @ top, forms @ corners.T, np.zeros(len(forms)), [corners @ bottom], [1])
    return found.fun if found.success else math.inf


def programme_of(top, bottom, forms):
    one = tuple(np.eye(len(top))[0])
    rows = tuple(Row(tuple(form), one, 0.0, k) for k, form in enumerate(forms))
    return Programme(len(top), ((tuple(top), tuple(bottom)),), rows, -math.inf)


@pytest.mark.parametrize("seed", range(20))
def test_any_decision_problem_can_be_priced(seed):
    """Here a policy is the number of one of 60 random corners, and pricing tries them all."""
    generator = np.random.default_rng(seed)
    corners = np.c_[np.ones(60), generator.random((60, 5))]
    top, bottom, forms = generator.random(6), generator.random(6), generator.random((3, 6))
    forms[:, 0] = -generator.uniform(0.4, 1.2, 3)

    def pricing(top, bottom, start, accuracy):
        ratios = corners @ top / (corners @ bottom)
        return Priced(Column(ratios.argmin(), corners[ratios.argmin()]), ratios.min())

    mixture = Mixture(programme_of(top, bottom, forms), pricing, [Column(0, corners[0])])
    mixture.solve()
    best = optimum(corners, top, bottom, forms)
    assert (mixture.lower, mixture.upper) == pytest.approx((best, best), rel=1e-7)


def small_chain(seed):
    generator = np.random.default_rng(seed)
    buffers = {"common_buffer": 4} if seed % 2 else {"buffers": [3, 2]}
    servers = 1 + seed // 2 % 3
    chain = jump_model(*generator.uniform(0.3, 2.5, 2) * servers, servers=servers, **buffers).chain()
    return (as_levels(chain) if seed % 5 == 4 else chain), generator


def all_corners(chain, jumps, free):
    corners = []
    for choice in itertools.product((0.0, 1.0), repeat=free.sum()):
        a = jumps.astype(float)
        a[free] = choice
        corners.append(chain.means(a))
    return np.array(corners)


@pytest.mark.parametrize("seed", range(12))
def test_policy_iteration_finds_the_best_of_all_matrices(seed):
    chain, generator = small_chain(seed)
    top, bottom = generator.normal(size=MEANS), np.eye(MEANS)[TAKEN_L]
    corners = all_corners(chain, np.zeros(chain.shape), chain.pad(1.0) > 0)
    best = (corners @ top / (corners @ bottom)).min()
    found = policy_iteration(chain).minimise(top, bottom, chain.pad(0.0), 1e-9)
    assert found.lower <= best and found.lower == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_node_is_bounded_by_the_best_mixture_of_the_matrices_that_it_allows(seed):
    chain, generator = small_chain(seed)
    units, typical = np.eye(MEANS), chain.means(chain.pad(0.5))
    top, bottom = units[QUEUED_L], units[TAKEN_L]
    forms = np.array([units[k] - 1.1 * typical[k] * units[ONE] for k in (QUEUED_H, LOST_H, LOST_L)])
    forms = forms[typical[[QUEUED_H, LOST_H, LOST_L]] > 0]
    relaxation = ScenarioRelaxation(chain, programme_of(top, bottom, forms), 1.0, Checkpoint())
    node, free, jumps = relaxation.root(), chain.pad(1.0) > 0, np.zeros(chain.shape, bool)
    for entry in generator.permutation(np.flatnonzero(free))[:6]:
        free.flat[entry], jumps.flat[entry] = False, generator.random() < 0.5
        node = relaxation.solve(node, jumps, free.copy(), math.inf, 1e-8)
        best = optimum(all_corners(chain, jumps, free), top, bottom, forms)
        assert node.lower == pytest.approx(best, rel=1e-6)
        if best == math.inf:
            break
