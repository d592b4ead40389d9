"""Reaching an API server as kubectl would: kubeconfigs, credentials, TLS and proxies.

The client library takes a quarter of a second to import, so that waits until it is needed.
"""
