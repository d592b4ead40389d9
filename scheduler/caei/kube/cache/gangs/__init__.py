"""Gangs: their members, what their owners declare, and the jobs that their pods make up."""
