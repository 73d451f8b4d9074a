"""The adaptive loop, its metrics and its remesher."""
