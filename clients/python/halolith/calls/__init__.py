"""The parts that `Client` is made of: its connection, and its calls by subject."""
