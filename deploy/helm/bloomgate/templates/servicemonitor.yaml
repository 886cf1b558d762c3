{{- if .Values.serviceMonitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "bloomgate.metadata" (list . "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "bloomgate.labels" . | nindent 6 }}
      app.kubernetes.io/component: headless
  endpoints:
    - port: admin
      interval: {{ .Values.serviceMonitor.interval }}
      relabelings:
        # The job that the rules name, and an instance that outlasts the pod's address.
        - {action: replace, targetLabel: job, replacement: bloomgate}
        - {action: replace, targetLabel: instance, sourceLabels: [namespace, pod], separator: /}
{{- end }}
