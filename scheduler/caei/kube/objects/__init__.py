"""API objects, decoded into small records."""
