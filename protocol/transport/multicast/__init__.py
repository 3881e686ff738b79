"""Packets over UDP multicast: sealed datagrams, stripes that repair themselves, and the socket.

A sender's messages are packed into batches, and each batch is cut into stripes of datagrams. A
receiver asks only for how many more datagrams it needs of a stripe, and each fresh parity datagram
helps all who ask, as in NORM (RFC 5740). Only `link` does I/O.
"""
