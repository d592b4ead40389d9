"""Clearing a market of divisible goods quickly, as a round does."""
