"""Describing a log, and drafting a study for it. Start at `fit`."""
