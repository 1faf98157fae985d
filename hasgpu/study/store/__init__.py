"""A run's folder: its record, its batches, and the rules for going on with it."""
