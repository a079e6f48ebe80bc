"""Checking what users give: tables, arguments and size limits."""
