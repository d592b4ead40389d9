"""Reaching an API server as kubectl would: kubeconfigs, credentials, TLS and proxies."""
