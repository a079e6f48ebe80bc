"""Numerical tools that know nothing of queues: array types, compiling, transform inversion."""
