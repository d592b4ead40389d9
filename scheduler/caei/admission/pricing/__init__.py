"""Ranking the jobs that fit by what they cost in the market."""
