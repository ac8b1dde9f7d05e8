"""`python -m edge.studies.tuning`: how the studies' figures depend on each constant that is marked as tuned.

`constants` finds them in the engine's source, and `patched` runs a study with one of them rewritten. Neither imports
the engine at its top, since a constant can only be rewritten before the engine is imported.
"""
