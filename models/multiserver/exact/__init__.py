"""The method `exact`: Poisson arrivals, with limited room, impatience and the distribution of the wait."""
