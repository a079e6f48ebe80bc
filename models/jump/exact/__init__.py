"""The Markov chain of a jump queue. Start at `chain`, which lists its transitions."""
