image:
  # Build the Dockerfile, push the image where your nodes can pull it, and name it here.
  repository: bloomgate
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []

# The name of the Service, and the start of the others. If empty, it is made from the release's.
fullnameOverride: ""

# Servers for each partition. More than 1 needs kafka: servers that share no log would each answer
# "absent" for the keys sent to the others.
replicas: 1
# Each holds one share of every filter. More than 1 needs kafka, and it is fixed for a topic.
partitions: 1

# With brokers, the servers are a cluster (docs/cluster.md) and have no volumes.
kafka:
  # Such as [kafka-1:9092, kafka-2:9092].
  brokers: []
  # It must exist, be this release's alone, and have at least `partitions` partitions.
  topic: ""
  maxStaleness: 5s
  # librdkafka's properties, such as {security.protocol: SASL_SSL}. They go into a ConfigMap.
  properties: {}
  # A Secret whose `key` has further properties, as NAME=VALUE lines. All its keys are files in
  # /etc/bloomgate/kafka, so it may hold certificates too. A change needs a restart.
  secretName: ""
  key: kafka.properties

# Where a cluster's replicas share snapshots. Without one, the topic must be kept for ever.
snapshotStore:
  # s3://, gs://, az://, or a folder of volumeMounts that all pods share.
  url: ""
  # Store options (docs/sources.md), such as {region: eu-west-1}. They go into a ConfigMap.
  options: {}
  # A Secret of variables, such as AWS_ACCESS_KEY_ID. Sources see them too. A change needs a restart.
  secretName: ""

# In a cluster, an upgrade starts each new pod before it stops an old one, which takes room for one
# more pod in each partition. With false it stops one first, and needs 2 replicas or more.
surge: true

# An upgrade to another topic, or between a single server and a cluster, starts without the keys.
# It is refused unless this names the claim or the topic that has them: see docs/upgrades.md.
leaveBehind: ""

# The filters' budget is what the memory limit leaves after calls, connections and the process:
# 1,436 MiB with these defaults, less 96 MiB for each ingest. Kubernetes requests as much memory as
# the limit unless told less.
resources:
  requests:
    cpu: 1
  limits:
    memory: 2Gi

# The [filters] tables of the config file (docs/config.md), such as:
#   seen: {capacity: 100M, fpr: 1%, retention: 24h}
filters: {}

# The [server] table of the config file. The chart sets the addresses, the data folder, the drain
# timeout, the cluster, the Redis port, and the files for TLS and tokens. A max_memory here can only
# lower the budget.
server:
  log_format: json
  max_connections: 2048
  max_in_flight: 256MiB

# A changed Secret takes effect without a restart.
tls:
  # A Secret with tls.crt and tls.key. If empty, gRPC and the Redis port are in plain text.
  secretName: ""
  # For mutual TLS: a Secret with the CAs that sign clients' certificates.
  clientCa:
    secretName: ""
    key: ca.crt
  # How a cluster's servers check each other. Under mutual TLS they also show their own certificate,
  # which must then allow client authentication and be signed by a CA in clientCa.
  peers:
    # A Secret with the CA that signs the servers' certificate. If empty, tls.secretName.
    secretName: ""
    key: ca.crt
    # A name in that certificate. If empty, the Service's: NAME.NAMESPACE.svc.
    serverName: ""

# Give either a Secret or tokens. With neither, whoever can connect may make any call.
auth:
  # A Secret with a file of lines `ROLE TOKEN [PREFIX...]`.
  secretName: ""
  key: tokens
  # The chart makes a Secret of these, and Helm's record of the release holds them too:
  #   - {role: read, token: AT-LEAST-16-CHARACTERS, prefixes: [feed.]}
  tokens: []

# A single server's volume. Kubernetes does not let these change once the release is installed.
persistence:
  # Twice the filters' memory, and twice the log.
  size: 10Gi
  # The cluster's default, if empty.
  storageClass: ""

# For gRPC and the Redis port. The admin port has no authentication, and is only on the headless
# Service.
service:
  type: ClusterIP
  port: 50051
  annotations: {}

# The Redis port (docs/redis.md). It has the TLS and the tokens of gRPC, so set those first.
resp:
  enabled: false
  # On the Service. The pods listen on 6379.
  port: 6379
  # PREFIX=FILTER: keys that start with the prefix are scopes of the filter. Such as ["seen:=seen"].
  scopes: []
  # Makes a missing key an error. Otherwise it answers 0 and an add creates it, as in Redis.
  strict: false

# "[::]" where a pod's first address is IPv6.
bindAddress: 0.0.0.0

shutdown:
  # How long to go on serving after the pod has left its Service. Needs Kubernetes 1.30.
  delaySeconds: 0
  # How long open calls get to finish.
  drainSeconds: 5
  # The slowest that the volume writes the last snapshot. It sets the termination grace period.
  snapshotMiBPerSecond: 25

# Start-up and liveness ask /healthz, which answers during recovery, so a long one is never killed.
# Readiness asks /readyz, which holds calls back until it is over.
probes:
  startup: {periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 150}
  readiness: {periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 10}
  liveness: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}

# Before an upgrade touches the server, a pod tries the new image, Secrets and config file.
upgradeCheck:
  enabled: true

podDisruptionBudget:
  enabled: true
  # For each partition. With one replica, 0 holds up node drains until you delete the pod yourself.
  maxUnavailable: 1

networkPolicy:
  enabled: false
  # The peers that may reach each port. An empty list admits none but a cluster's own servers.
  grpcFrom:
    - podSelector: {}
  respFrom:
    - podSelector: {}
  adminFrom:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring

# These two need the Prometheus Operator, and the labels that your Prometheus selects by.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

serviceAccount:
  # Such as a cloud role that may read a source's bucket; see instance_credentials in docs/sources.md.
  annotations: {}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# How a partition's replicas are spread. DoNotSchedule makes a rule of the preference.
spread:
  topologyKeys: [kubernetes.io/hostname, topology.kubernetes.io/zone]
  whenUnsatisfiable: ScheduleAnyway

# These go into the pod as they are.
env: []
envFrom: []
volumes: []
volumeMounts: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
