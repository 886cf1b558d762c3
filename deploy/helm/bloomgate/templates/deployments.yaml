{{- /*
A replica has no state, and a Deployment counts the pods that are ready before it stops one. A
StatefulSet would stop a partition's last good pod, or else never replace a broken one.
*/}}
{{- if .Values.kafka.brokers }}
{{- range $partition := until (int .Values.partitions) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "bloomgate.metadata" (list $ (printf "-p%d" $partition)) | nindent 2 }}
  # The next upgrade compares its values with these.
  annotations:
    bloomgate/topic: {{ quote $.Values.kafka.topic }}
    bloomgate/partitions: "{{ int64 $.Values.partitions }}"
spec:
  replicas: {{ int64 $.Values.replicas }}
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: {{ ternary 1 0 $.Values.surge }}
      maxUnavailable: {{ ternary 0 1 $.Values.surge }}
  # Time for the other servers and the clients to hear of a new pod, before an old one stops.
  minReadySeconds: 5
  # Loading a large snapshot may take longer than the default of ten minutes.
  progressDeadlineSeconds: 3600
  selector:
    matchLabels:
      {{- include "bloomgate.partitionLabels" (list $ $partition) | nindent 6 }}
  template:
    {{- include "bloomgate.server" (list $ $partition) | nindent 4 }}
{{- end }}
{{- end }}
