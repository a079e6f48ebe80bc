"""Search algorithms that need nothing from a family but its variables."""
