"""Files that run Loopwright as a service, and the code that fills them in for a project."""
