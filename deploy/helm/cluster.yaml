# Values for a cluster, to go with secured.yaml. Put in your brokers and your bucket;
# docs/deployment.md makes the Secrets.
replicas: 2
partitions: 2
kafka:
  brokers: [kafka.kafka.svc:9093]
  topic: bloomgate
  secretName: bloomgate-kafka
snapshotStore:
  url: s3://bucket/bloomgate
  secretName: bloomgate-store
tls:
  peers:
    secretName: bloomgate-ca
