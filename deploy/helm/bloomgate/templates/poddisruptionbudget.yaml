{{- if .Values.podDisruptionBudget.enabled }}
{{- range $partition := until (int .Values.partitions) }}
{{- $suffix := "" }}
{{- $labels := include "bloomgate.serverLabels" $ }}
{{- if $.Values.kafka.brokers }}
{{- $suffix = printf "-p%d" $partition }}
{{- $labels = include "bloomgate.partitionLabels" (list $ $partition) }}
{{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "bloomgate.metadata" (list $ $suffix) | nindent 2 }}
spec:
  maxUnavailable: {{ int64 $.Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- $labels | nindent 6 }}
{{- end }}
{{- end }}
