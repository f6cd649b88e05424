"""What a run leaves behind in SQLite, and the ways of reading it."""
