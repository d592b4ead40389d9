"""Clusters and workloads that exist only in memory."""
