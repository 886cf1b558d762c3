# Values for a first deployment, with the Secrets that docs/deployment.md makes.
filters:
  seen:
    capacity: 100M
    fpr: 1%
    retention: 24h
tls:
  secretName: bloomgate-tls
auth:
  secretName: bloomgate-tokens
