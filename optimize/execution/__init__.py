"""Running work and keeping it: tasks, workers, digests and the ledger."""
