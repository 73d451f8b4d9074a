"""From the curvature of fields to the cell sizes that resolve them."""
