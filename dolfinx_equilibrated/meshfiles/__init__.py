"""Mesh files: reading, checking and distributing them."""
