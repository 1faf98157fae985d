"""The paper's method: Algorithms 1-3. HGP is the same pipeline under other rules."""
