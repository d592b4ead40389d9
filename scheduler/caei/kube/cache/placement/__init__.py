"""Turning what pods declare into the marks and rules that a round reads."""
