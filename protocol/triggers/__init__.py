"""Trigger codes, from BioSemi Status words or from a recorded channel."""
