"""Calculations on whole arrays, cut into the loops that XLA runs fastest. The hints are here."""
