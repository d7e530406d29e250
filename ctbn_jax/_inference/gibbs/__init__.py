"""Gibbs sampling of whole paths."""
