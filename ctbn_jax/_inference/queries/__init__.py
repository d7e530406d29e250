"""Questions beyond `infer`: expectations, rewards, passage times and the long run."""
