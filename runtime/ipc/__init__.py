"""How the three kinds of process are started, share data, and watch each other."""
