"""Machinery that the simulators of all families share."""

__all__: list[str] = []
