"""Inference by sampling (paper §7): particle filters, Gibbs sampling, and posterior paths."""
