"""Search over jump schemes, led by the optimum over all jump matrices."""

from queuewright.optimize.search import Search
from queuewright.optimize.space.dimensions import Scheme


def run(search: Search) -> bool:
    scheme = search.problem.space.find(Scheme)
    if scheme is None:
        return False
    from queuewright.optimize.families.jump.strategy import Strategy

    Strategy(search, scheme.form).run()
    return True
