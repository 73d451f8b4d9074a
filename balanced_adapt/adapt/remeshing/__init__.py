"""From a metric to a new mesh with the same coast, by Mmg."""
