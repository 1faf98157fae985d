"""Devices, compilation and random streams. Nothing here knows of radio."""
