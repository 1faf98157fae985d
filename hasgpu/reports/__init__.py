"""Tables, figures and pages. This reads results and computes no physics."""
