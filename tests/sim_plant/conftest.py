from peers import mbpoll  # noqa: F401
