"""The adaptive loop with its transfer hook, metrics, and the remesher."""
