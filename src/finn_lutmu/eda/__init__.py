"""Drivers for the open tools that check generated hardware."""
