"""One Markov process (paper §2), given as a matrix or as the jumps of a network."""
