"""The designs that a study allows."""
