"""The objects of dynamic resource allocation (DRA), and its CEL selectors."""
