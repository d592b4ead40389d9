"""Everything that knows how Kubernetes spells things."""
