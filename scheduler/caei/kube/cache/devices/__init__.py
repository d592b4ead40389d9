"""Devices as goods: what each node has, what claims hold, and what each pod will take."""
