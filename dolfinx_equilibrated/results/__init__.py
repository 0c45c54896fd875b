"""Tables, pictures, reports and checkpoints. `io.py` has their public names."""
