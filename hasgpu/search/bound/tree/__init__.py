"""The third level of the proof: the multipliers, the branching, and the decisions that both lead to."""
