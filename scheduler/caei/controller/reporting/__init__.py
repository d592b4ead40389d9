"""What the controller tells people: Events, metrics, annotations and the status ConfigMap."""
