"""Brute-force Markov chains, as independent answers."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def solve_chain(start, moves):
    """The stationary probability of each state that `moves(state)`, a list of (state, rate), can reach."""
    index, entries = {start: 0}, []
    states = [start]
    for state in states:
        for target, rate in moves(state):
            if rate > 0 and target != state:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries += [(index[target], index[state], rate), (index[state], index[state], -rate)]
    rows, columns, rates = zip(*entries, strict=True)
    balance = sparse.csc_array((rates, (rows, columns)))
    # One state is pinned to 1. A row of ones in its place would lose the small probabilities.
    p = np.r_[1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel())]
    return dict(zip(states, p / p.sum(), strict=True))


def mean_of(chain, value):
    return sum(p * value(*state) for state, p in chain.items())
