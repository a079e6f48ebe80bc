"""Tiny losses by splitting: a second driver on the event loop of `servers`, which draws as it goes.

A plain *main path* runs throughout. When it is at *home*, in one of its commonest states, it may start an
*excursion*: a copy of weight 1 that runs until it is at home again. A copy that nears a loss splits into
several lighter ones, and one that moves away is dropped or made heavier at random. Every lost job adds its
copy's weight to a score, whose mean is that of a plain excursion whatever the splitting was.

Where to split is learned from the simulation itself, for *cells* of states. A poor table adds no bias, but it
can make a short run come out low, so `measuring` checks its scores before it gives an interval.

    chances       the traffic as tables that compiled code can draw from
    hidden        times that are drawn late, and again for each copy
    cells, views  which cell a state is in, and what the cells tell apart for each class
    paths         a main path with its stack of copies
    excursions    the driver
    learning      home and the target weights, from the chain that `importance` solves
    measuring     estimates and intervals
    runner        the `Evaluation`, with the other metrics from a plain simulation
"""
