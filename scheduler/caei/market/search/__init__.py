"""Exact searches for the prices that serve the most agents."""
