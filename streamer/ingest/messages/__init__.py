"""Turns a topic's messages into events.

`payloads` parses the bytes, `shapes` finds the fields in what they held, `columns` checks the
values, and `decode` drives the three.
"""
