"""Carrying what is known about the image from one window to the next."""
