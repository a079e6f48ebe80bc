"""The exact chain of one server and two classes, each with its own law and room. Start at `queue`.

It is no family: `jump` and `multiserver` both use it.
"""
