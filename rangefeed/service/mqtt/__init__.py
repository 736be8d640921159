"""Carries products to the MQTT broker, without ever making ingest wait.

At QoS 1 or 2, a message is delivered at least once, or else counted as lost under an `Outcome`.
The exception is a daemon that is killed: what it had only in memory is lost uncounted.

To follow a message to the broker's acknowledgement, read in this order:

    publisher.py        the reconnect loop, and the window of messages in flight
    delivery_queue.py   where messages wait: outbox.py in memory, and spool.py on disk
    connection.py       one connection: PUBLISH and PUBACK, and the keep alive
    packets.py          the bytes of those packets
    transport.py        TCP, TLS or a WebSocket

The publisher adapts to the link with flow_control.py, and to the broker with negotiation.py and
oversize.py. instance_monitor.py finds another daemon of the same name. embedded.py starts
embedded_broker.py when no broker is configured. subscriber.py is `rangefeed.subscribe`.

docs/reference/delivery.md states what all this guarantees.
"""
