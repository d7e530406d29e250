"""How an answer depends on the rates: derivatives, sweeps and intervals."""
