"""Problem files: a mesh, data by group name, and settings, in TOML."""
