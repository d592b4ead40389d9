"""Choosing nodes for pods: free capacity, filters, scores and packing."""
