"""Running a traced function: compiled once, in another precision, or on many devices."""
