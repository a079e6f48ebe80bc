"""The busy-period transform G of a priority level, by five algorithms. Start at `cycles`."""
