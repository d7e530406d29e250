"""Estimates of the parameters, and their uncertainty."""
