"""What the deployment's broker settings do for a subscriber that is away."""

from paho.mqtt.publish import multiple

from tests.support.deployment import DEPLOY, DeployedMosquitto
from tests.support.peers import Daemon, Mosquitto, Subscriber, send, wait_for
from tests.support.streams import flight


def publish(broker, messages):
    batch = [(topic, payload, 1) for topic, payload in messages]
    multiple(batch, "127.0.0.1", broker.port)


def returning_subscriber(broker):
    return Subscriber(broker.port, client_id="archive", persistent=True)


def test_thousands_of_small_messages_wait_over_a_restart(tmp_path):
    with DeployedMosquitto(tmp_path) as broker:
        with returning_subscriber(broker):
            pass
        publish(broker, [("frame", f'{{"number": {n}}}') for n in range(1500)])
        assert broker.stop() == 0
        broker.start()
        with returning_subscriber(broker) as subscriber:
            assert [m["number"] for m in subscriber.wait("frame", 1500)] == list(range(1500))


def test_large_messages_wait_only_up_to_the_bound(tmp_path):
    payload = bytes(2_000_000)
    with DeployedMosquitto(tmp_path) as broker:
        with returning_subscriber(broker):
            pass
        publish(broker, [("range", payload)] * 150)
        with returning_subscriber(broker) as subscriber:
            wait_for(lambda: len(subscriber.messages) >= 130, "the queue")
            publish(broker, [("end", "{}")])
            subscriber.wait("end")
        assert len(subscriber.messages) < 140


def test_a_message_against_the_access_rules_does_not_end_the_connection(tmp_path):
    (tmp_path / "acl").write_text("topic readwrite rangefeed/_service/#\n")
    deployed = (DEPLOY / "mosquitto/mosquitto.conf").read_text().splitlines()
    settings = [line for line in deployed if line.startswith(("max_", "allow_"))]
    with (
        Mosquitto(tmp_path, "\n".join([*settings, f"acl_file {tmp_path}/acl"])) as broker,
        Daemon(broker.url, "--set", "mqtt.products=range").ready() as daemon,
    ):
        send(daemon.port(), flight(3))
        daemon.wait_for_metric(3, "messages_total", outcome="refused")
        assert daemon.metric("broker_connections_total") == 1
