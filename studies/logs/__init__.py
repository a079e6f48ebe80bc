"""From a log as people have it to the jobs that a model replays. Start at `reading`."""
