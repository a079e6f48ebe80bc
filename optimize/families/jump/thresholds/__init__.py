"""The compiled search over the thresholds of one layout. Start at `runs`."""
