"""One file for each format of depth, and what turns any of them into a checked surface."""
