"""The cluster as last seen, plus the admissions that have been assumed."""
