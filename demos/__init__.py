"""Examples, and the scripts behind every figure in the docs."""
