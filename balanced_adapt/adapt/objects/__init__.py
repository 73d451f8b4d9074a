"""What a run changes in the user's own objects: put back, carried to a new mesh, or saved."""
