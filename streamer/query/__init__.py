"""Predictions and recommendations, by the same code from a live model and from a snapshot."""
