"""The exact analysis. Start at `levels`, then `means`; `roots` adds the arrival phases."""
