"""`compare = true`: the same goals under every scheduler. Start at `ranking`."""
