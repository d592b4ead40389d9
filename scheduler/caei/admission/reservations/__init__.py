"""Draining nodes for jobs that others keep passing."""
