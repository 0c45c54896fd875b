"""Data as trees of operations, whatever form the user gave them in."""
