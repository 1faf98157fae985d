"""A run: its settings, its grid, its batches and its folder."""
