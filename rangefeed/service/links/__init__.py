"""The links that carry a stream to the daemon, and from `replay`, `simulate` and `write`.

To follow a datagram in from the socket, read in this order:

    link.py               what every link gives: batches of datagrams, and a reconnect loop
    udp/                  the usual kind: unicast or multicast, plain or in RTP
    tcp.py, srt/, rtsp/   the other kinds, which have connections

`service/link_reader.py` then feeds the batches to the pipeline. A link moves bytes and no more:
RTP, FEC and MPEG-TS are decoded in the pipeline. kinds.py picks the link for a URL, hosts.py
resolves names and filters senders, and sending.py is the way out.
"""
