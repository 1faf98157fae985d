"""A proven lower bound on each drop's cost. docs/bound.md has the derivation, whose steps the code cites."""
