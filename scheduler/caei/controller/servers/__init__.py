"""HTTP servers: the probes and metrics, and the gating webhook."""
