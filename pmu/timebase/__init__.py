"""The map from sample index to UTC, and the host clock that paces sources."""
