"""Records a run in its folder, for any model."""
