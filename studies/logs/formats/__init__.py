"""Text files, workbooks and frames as one kind of table. Start at `sheets`."""
