"""Text files, workbooks, captures and frames as one kind of table. Start at `files`."""
