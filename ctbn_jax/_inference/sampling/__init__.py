"""What the sampling methods share (paper §7), and exact draws of posterior paths."""
