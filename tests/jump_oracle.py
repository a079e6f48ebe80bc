"""Independent answers for jump queues: the full generator, and the linear programme over all matrices."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from queuewright.models import load_model


def jump_table(high=2.0, low=0.8, service_rate=3.0, **keys):
    classes = [{"name": "voice", "arrival_rate": high}, {"name": "data", "arrival_rate": low}]
    return {"kind": "jump", "service_rate": service_rate, "classes": classes, **keys}


def jump_model(*rates, **keys):
    return load_model(jump_table(*rates, **keys))


def states_of(model):
    """Every state (n1, n2) with whether the high and the low buffer have room."""
    if model.buffers:
        r1, r2 = model.buffers
        return {(i, j): (i < r1, j < r2) for j in range(r2 + 1) for i in range(r1 + 1)}
    r = model.common_buffer
    return {(i, j): (i + j < r, i + j < r) for j in range(r + 1) for i in range(r + 1 - j)}


def moves(model, i, j, high_room, low_room, a):
    l1, l2 = (c.arrival_rate for c in model.classes)
    c, mu = model.servers, model.service_rate
    rates = {
        (i + 1, j): (l1 + l2 * a) * high_room,
        (i, j + 1): l2 * (1 - a) * low_room,
        (i - 1, j): mu * min(i, c),
        (i, j - 1): mu * min(j, max(c - i, 0)),
    }
    return {state: rate for state, rate in rates.items() if rate > 0}


def stationary(model):
    """p[n1, n2] by dense GTH elimination of the whole generator."""
    states, matrix = states_of(model), model.jump_matrix()
    index = {state: k for k, state in enumerate(states)}
    q = np.zeros((len(states), len(states)))
    for (i, j), (high_room, low_room) in states.items():
        for target, rate in moves(model, i, j, high_room, low_room, matrix[j, i] if high_room else 0).items():
            q[index[i, j], index[target]] = rate
    for k in range(len(q) - 1, 0, -1):
        q[:k, k] /= q[k, :k].sum()
        q[:k, :k] += np.outer(q[:k, k], q[k, :k])
    flat = np.ones(len(q))
    for k in range(1, len(q)):
        flat[k] = flat[:k] @ q[:k, k]
    p = np.zeros(np.max(list(states), axis=0) + 1)
    p[tuple(np.array(list(states)).T)] = flat / flat.sum()
    return p


def frequency_programme(model):
    """Balance equations over state-action frequencies, and each class's loss and number as rows."""
    states = states_of(model)
    index = {state: k for k, state in enumerate(states)}
    l1, l2 = (c.arrival_rate for c in model.classes)
    pairs = [(state, a) for state, (room, _) in states.items() for a in ((0, 1) if room else (0,))]
    balance = sparse.lil_array((len(states) + 1, len(pairs)))
    loss, number = np.zeros((2, len(pairs))), np.zeros((2, len(pairs)))
    for column, ((i, j), a) in enumerate(pairs):
        high_room, low_room = states[i, j]
        for target, rate in moves(model, i, j, high_room, low_room, a).items():
            balance[index[target], column] += rate
            balance[index[i, j], column] -= rate
        balance[len(states), column] = 1
        stay = (1 + max(i - model.servers + 1, 0) / model.servers) / model.service_rate
        loss[:, column] = not high_room, (1 - a) * (not low_room)
        number[:, column] = l1 * stay * high_room, j + l2 * a * stay
    return balance.tocsr(), loss, number, np.array([[l1], [l2]]) * (1 - loss)


def least_low_delay(model, high_delay, worst_loss, loss_spread, tolerance=1e-10, seconds=60):
    """The least low-class delay over all matrices, by one Charnes-Cooper programme.

    It is inf if no matrix meets the limits, and NaN if the solver fails.
    """
    balance, loss, number, flow = frequency_programme(model)
    limits = [
        number[0] - high_delay * flow[0],
        *(loss - worst_loss),
        loss[0] - loss[1] - loss_spread,
        loss[1] - loss[0] - loss_spread,
    ]
    equal = sparse.vstack([balance[:-1], sparse.csr_array(flow[1:])])
    options = {
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
        "time_limit": seconds,
    }
    right = np.r_[np.zeros(equal.shape[0] - 1), 1]
    found = linprog(number[1], np.array(limits), np.zeros(len(limits)), equal, right, options=options)
    return {0: found.fun, 2: np.inf}.get(found.status, np.nan)
