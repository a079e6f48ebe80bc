"""The exact jump solver against building the generator and solving it by scipy's sparse LU."""

import resource
import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from timing import best_time, print_table

from queuewright.models.jump import JumpModel


def paper_model(size):
    classes = [{"name": "voice", "arrival_rate": 2}, {"name": "data", "arrival_rate": 0.5}]
    return JumpModel(service_rate=3, buffers=[size, size], jump={"scheme": "ratio"}, classes=classes)


def sparse_lu(a, high=2.0, low=0.5, service=3.0):
    """Vectorised assembly, with p(0, 0) fixed so that no dense row spoils the factorisation."""
    j, i = np.indices(a.shape).reshape(2, -1)
    levels, width = a.shape
    state, a = np.arange(a.size), a.ravel()
    moves = [
        (i < width - 1, 1, high + low * a),
        (j < levels - 1, width, low * (1 - a)),
        (i > 0, -1, np.full(a.size, service)),
        ((i == 0) & (j > 0), -width, np.full(a.size, service)),
    ]
    source = np.concatenate([state[can] for can, _, _ in moves])
    target = np.concatenate([state[can] + step for can, step, _ in moves])
    rates = np.concatenate([rate[can] for can, _, rate in moves])
    flows = sparse.csc_array((rates, (target, source))) - sparse.diags_array(np.bincount(source, rates))
    p = np.r_[1, splu(flows[1:, 1:].tocsc()).solve(-flows[1:, [0]].toarray().ravel())]
    return (p / p.sum()).reshape(levels, width)


def bursty_model(phases, size=55):
    factors = np.linspace(0.6, 1.4, phases)
    classes = [
        {"name": name, "arrival_rates": (rate * factors).tolist()}
        for name, rate in (("voice", 2), ("data", 0.5))
    ]
    return paper_model(size).replace(phase_durations=[10] * phases, classes=classes)


def phased_equations(model):
    """The balance equations with p(0, 0, 0) fixed, from Kronecker products."""
    a, arrivals = model.policy(), model.arrivals()
    levels, width = a.shape

    def step(size):
        """One more job, or none where there is no room."""
        return sparse.eye_array(size, k=1) + sparse.coo_array(([1.0], ([size - 1], [size - 1])))

    high, low = (
        sparse.kron(sparse.eye_array(levels), step(width)),
        sparse.kron(step(levels), sparse.eye_array(width)),
    )
    empty = sparse.coo_array(([1.0], ([0], [0])), (width, width))
    served = sparse.kron(sparse.eye_array(levels), sparse.eye_array(width, k=-1)) + sparse.kron(
        sparse.eye_array(levels, k=-1), empty
    )
    chosen = sparse.diags_array(a.ravel()) @ high + sparse.diags_array(1 - a.ravel()) @ low
    pairs = (
        (served, 3 * np.eye(arrivals.phases)),
        (sparse.eye_array(a.size), arrivals.changes),
        *zip((high, chosen), arrivals.marked, strict=True),
    )
    rates = sum(sparse.kron(queue, sparse.csr_array(phase), "csr") for queue, phase in pairs)
    flows = (rates - sparse.diags_array(rates.sum(1))).T.tocsc()
    flows.eliminate_zeros()
    return flows[1:, 1:], -flows[1:, [0]].toarray().ravel()


def with_phases():
    """LU gets the best of its orderings, and is not charged for building the equations."""
    rows = []
    for phases in (2, 8):
        model = bursty_model(phases)
        chain, a, (matrix, right) = model.chain(), model.policy(), phased_equations(model)
        solver, whole = best_time(partial(chain.means, a), 100), best_time(model.evaluate, 100)
        orderings = ("MMD_AT_PLUS_A", "MMD_ATA", "COLAMD")
        peer = min(
            best_time(partial(lambda *args: splu(*args[:2]).solve(args[2]), matrix, each, right), 3)
            for each in orderings
        )
        p = np.r_[1, splu(matrix).solve(right)].reshape(*a.shape, phases).sum(2)
        difference = np.abs(p / p.sum() - model.state_probabilities().T).max()
        rows.append(
            [
                f"55 + 55, {phases} phases",
                1e3 * solver,
                1e3 * whole,
                1e3 * peer,
                peer / solver,
                peer / whole,
                difference,
            ]
        )
    return rows


def main():
    paper_model(5).evaluate()
    started = time.perf_counter()
    paper_model(2000).evaluate()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"2000 + 2000: {time.perf_counter() - started:.3f} s, {megabytes:.0f} MB for the process\n")
    rows = []
    for size in (55, 300):
        model = paper_model(size)
        chain, a = model.chain(), model.policy()
        solver = best_time(lambda chain=chain, a=a: chain.distribution(a), 200)
        whole = best_time(model.evaluate, 200)
        peer = best_time(lambda a=a: sparse_lu(a))
        difference = np.abs(sparse_lu(a) - model.state_probabilities().T).max()
        rows.append(
            [
                f"{size} + {size}",
                1e3 * solver,
                1e3 * whole,
                1e3 * peer,
                peer / solver,
                peer / whole,
                difference,
            ]
        )
    header = ["Buffers", "Solver, ms", "`evaluate`, ms", "Sparse LU, ms", "LU / solver", "LU / `evaluate`"]
    print_table([*header, "Largest difference"], rows + with_phases())


if __name__ == "__main__":
    main()
