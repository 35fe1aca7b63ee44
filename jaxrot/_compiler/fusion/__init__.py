"""Formulas on components, and the hints that have XLA run them in few, fast loops.

Start with `components.py` and `layout.py`, which are all that most formulas use.
"""
