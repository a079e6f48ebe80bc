"""Transforms built on the levels' G, and their inversion. Start at `laplace`."""
