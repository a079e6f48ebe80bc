"""The event loop of identical servers, which the families `jump` and `multiserver` share.

A design answers three questions, and each has one module:

    admission     Does an arrival get in, and into which queue?
    selection     Which waiting job does a free server take?
    preemption    Does an arrival take a server from a running job?

They look at a `State` and decide; only round robin also keeps accounts in it, in `turns`. `events.step`
carries their decisions out, for one event at a cost of O(log jobs + queues), and `driver.serve` calls it for
every event of a trace.
"""
