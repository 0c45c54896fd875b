"""The cells of a mesh, their shapes and connections, and their tags."""
