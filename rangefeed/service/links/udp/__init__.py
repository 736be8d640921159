"""Receives and sends UDP, unicast or multicast.

Read link.py for a source's sockets, receiver.py for how one is read, and recvmmsg.py for the system
call below that. sockets.py opens sockets and joins groups. sender.py sends.
"""
