"""A reference for small queues: a dense Markov chain that lists every job.

A state is the jobs in the order in which they get servers. A job is (class, tagged), and the first `servers`
of them are in service.
"""

import numpy as np
from scipy.linalg import expm


class JobChain:
    def __init__(self, servers, capacity, discipline, rates, services, abandonments):
        self.servers, self.capacity, self.discipline = servers, capacity, discipline
        self.rates, self.services, self.abandonments = rates, services, abandonments
        self.states, generator = self.explore([()])
        size = len(generator)
        self.shares = np.linalg.solve(np.r_[generator.T[:-1], np.ones((1, size))], np.eye(size)[-1])

    def admit(self, state, job):
        at = 0 if self.discipline.startswith("preemptive") else min(len(state), self.servers)
        while at < len(state) and (
            self.discipline == "fifo" or state[at][0] < job[0] + (self.discipline != "preemptive-lifo")
        ):
            at += 1
        return self.tidy((*state[:at], job, *state[at:]))

    def tidy(self, state):
        if self.discipline.startswith("preemptive"):
            return state
        return (*sorted(state[: self.servers]), *state[self.servers :])

    def explore(self, starts):
        """A tagged job that leaves takes its rate out of the generator."""
        states, moves = list(dict.fromkeys(starts)), []
        index = {state: k for k, state in enumerate(states)}
        for state in states:
            arriving = enumerate(self.rates if len(state) < self.capacity else [])
            targets = [(rate, self.admit(state, (k, False))) for k, rate in arriving]
            for at, (k, tagged) in enumerate(state):
                rate = self.services[k] if at < self.servers else self.abandonments[k]
                targets.append((rate, None if tagged else self.tidy(state[:at] + state[at + 1 :])))
            for rate, target in targets:
                if target is not None and target not in index:
                    index[target] = len(states)
                    states.append(target)
                moves.append((index[state], index.get(target), rate))
        generator = np.zeros((len(states),) * 2)
        for source, target, rate in moves:
            generator[source, source] -= rate
            if target is not None:
                generator[source, target] += rate
        return states, generator

    def metrics(self, k, time):
        """Those of class k, with `tail` for P(wait > time)."""
        found = [(s, p) for s, p in zip(self.states, self.shares, strict=True) if len(s) < self.capacity]
        admitted = sum(p for _, p in found)
        states, generator = self.explore([self.admit(s, (k, True)) for s, _ in found])
        start = np.zeros(len(states))
        for state, share in found:
            start[states.index(self.admit(state, (k, True)))] += share / admitted
        out = np.array([state.index((k, True)) >= self.servers for state in states])
        stay, served = (
            np.linalg.solve(-generator.T, start),
            np.linalg.solve(-generator, ~out * self.services[k]),
        )
        among, starting = generator[out][:, out], generator[out][:, ~out]
        returns = np.linalg.solve(-generator[~out][:, ~out], generator[~out][:, out])
        yet = start[out] @ np.linalg.solve(-among, np.eye(out.sum()) - expm(among * time))

        def mean(first, last):
            return self.shares @ [sum(job[0] == k for job in state[first:last]) for state in self.states]

        return {
            "blocked": 1 - admitted,
            "abandoned": mean(self.servers, None) * self.abandonments[k] / self.rates[k],
            "number": mean(0, None),
            "waiting": mean(self.servers, None),
            "throughput": mean(0, self.servers) * self.services[k],
            "delay": stay.sum(),
            "wait": stay[out].sum(),
            "wait_served": stay[out] @ served[out] / (start @ served),
            "p_wait": start[out].sum(),
            "preemptions": (stay[~out] @ generator[~out][:, out]).sum(),
            "started_within": start[~out].sum() + yet @ starting.sum(1),
            "tail": ((start[out] + start[~out] @ returns) @ expm((among + starting @ returns) * time)).sum(),
        }
