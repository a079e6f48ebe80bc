"""The optimum over all jump matrices, which bounds every scheme. Start at `columns`."""
