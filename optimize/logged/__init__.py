"""What a search on a log adds to the pipeline: a margin for the next period, and the log's context."""
