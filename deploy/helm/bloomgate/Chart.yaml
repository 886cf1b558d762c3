apiVersion: v2
name: bloomgate
description: A server of named Bloom filters, over gRPC
type: application
version: 0.2.0
appVersion: 0.2.0
# For the disruption budget's unhealthyPodEvictionPolicy.
kubeVersion: ">=1.27.0-0"
