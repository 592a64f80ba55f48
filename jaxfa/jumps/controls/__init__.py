"""The control potential U, and its change under a move."""
