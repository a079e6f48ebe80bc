"""The logs of common tools. `known` lists them, and `recognition` finds which one a file is."""
