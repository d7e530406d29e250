"""Learning from data: likelihood, fitting, prediction and structure."""
