"""Pictures of the folder of a run."""
