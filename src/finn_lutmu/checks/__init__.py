"""Verification and synthesis of a finished build."""
