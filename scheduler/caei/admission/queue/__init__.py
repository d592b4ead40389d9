"""The waiting jobs, as arrays."""
