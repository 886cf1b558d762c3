{{- if not .Values.kafka.brokers -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "bloomgate.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ int64 .Values.replicas }}
  serviceName: {{ include "bloomgate.name" . }}-headless
  # Under OrderedReady, a rollback waits for ever for the broken pod to become ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "bloomgate.serverLabels" . | nindent 6 }}
  template:
    {{- include "bloomgate.server" (list .) | nindent 4 }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size }}
{{- end }}
