"""A multi-loop process controller."""
