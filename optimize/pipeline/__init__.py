"""The stages of a search, in their order: `attempts`, `stresses`, `rivals`, `verdict` and `report`."""
