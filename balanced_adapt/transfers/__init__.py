"""The core: moving fields from one mesh to another."""
