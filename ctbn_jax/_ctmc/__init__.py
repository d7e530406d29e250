"""One continuous time Markov chain (paper §2), as a generator that need not be built."""
