"""What each command does, as one typed call. This is where the layers are wired together."""
