"""Variables, CIMs, the initial distribution and the network (paper §3)."""
