"""Plant models, project and settings files, and the compiled control laws.

Nothing here touches a socket, a clock or a thread.
"""
