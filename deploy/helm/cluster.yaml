# Values for a cluster, to go with secured.yaml. Put in your brokers and your bucket;
# docs/deployment.md makes the Secrets.
replicas: 2
partitions: 2
kafka:
  brokers: [kafka.kafka.svc:9093]
  topic: bloomgate
  # Kafka takes about 9 s to replace a crashed broker. With the default 5s, calls fail meanwhile.
  maxStaleness: 20s
  secretName: bloomgate-kafka
snapshotStore:
  url: s3://bucket/bloomgate
  secretName: bloomgate-store
tls:
  peers:
    secretName: bloomgate-ca
