"""One module per command. Each parses, makes one library call, and prints."""
