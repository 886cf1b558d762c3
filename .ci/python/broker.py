"""librdkafka's mock of a Kafka broker, on a free loopback port."""

from confluent_kafka import Producer
from container import wait_for


class Broker:
    """It runs in this process, until it is stopped or the object is dropped."""

    def __init__(self) -> None:
        self.producer = Producer({"test.mock.num.brokers": 1, "log_level": 3})
        (broker,) = self.producer.list_topics(timeout=60).brokers.values()
        assert broker.host == "127.0.0.1", broker
        self.port = int(broker.port)
        self.address = f"127.0.0.1:{self.port}"

    def create(self, topic: str) -> None:
        """Asking about a topic makes it, with 4 partitions."""
        wait_for(
            f"the topic {topic}",
            lambda: self.producer.list_topics(topic, timeout=60).topics[topic].partitions,
        )

    def send(self, topic: str, *messages: str) -> None:
        for message in messages:
            self.producer.produce(topic, message.encode(), partition=0)
        assert self.producer.flush(60) == 0

    def stop(self) -> None:
        del self.producer
