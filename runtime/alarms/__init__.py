"""What an operator must be told. Nothing here does I/O or reads a clock."""
