# Values for a cluster with the Prometheus Operator. kube-prometheus-stack picks up only objects
# whose `release` label is the name of its own Helm release, so put that name here.
serviceMonitor:
  enabled: true
  labels: &selected
    release: kube-prometheus-stack
prometheusRule:
  enabled: true
  labels: *selected
dashboard:
  enabled: true
