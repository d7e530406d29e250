"""Importance sampling with resampling."""
