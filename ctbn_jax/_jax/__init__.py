"""Arrays, loops, devices, memory and statuses: nothing about Markov chains."""
