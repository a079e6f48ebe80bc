"""Search strategies, one module for each family that has structure to use."""
