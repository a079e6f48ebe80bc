"""Designing for a log: replay decides, and a margin allows for the next period. Start at `driver`."""
