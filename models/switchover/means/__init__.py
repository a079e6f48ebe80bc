"""Stability and mean values, for one order or many. Start at `moments`."""
