"""The servers through which people and other systems see a running controller.

They live in the supervisor's process, in threads of their own, and reach the plant only through
the supervisor's commands.
"""
