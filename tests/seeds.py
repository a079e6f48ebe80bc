"""Seeds of which only some are run every time."""

import pytest


def seeds(count, usual):
    """The seeds below `count`, for `parametrize`. Those not in `usual` are left to `make thorough`."""
    return [pytest.param(k, marks=[] if k in usual else [pytest.mark.thorough]) for k in range(count)]
