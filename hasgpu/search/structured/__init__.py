"""A near-optimal solver that uses the problem's structure. docs/structured.md describes it."""
