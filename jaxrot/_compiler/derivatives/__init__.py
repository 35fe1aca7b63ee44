"""Derivative rules that survive `scan`, `jet` and a second derivative, unlike `custom_jvp`."""
