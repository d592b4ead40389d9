"""The placement rules that a pod declares, and the storage objects that its claims lead to."""
