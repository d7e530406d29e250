"""Drawing paths (paper §3.4), in batches and over devices."""
