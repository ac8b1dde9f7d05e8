"""The daemon's sockets.

`block` and `messages` hold what is sent, `codec` turns it into frames and back, and `client` sends and receives it.
"""
