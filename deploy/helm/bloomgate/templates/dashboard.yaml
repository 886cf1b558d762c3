{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "bloomgate.metadata" (list . "-dashboard" .Values.dashboard.labels) | nindent 2 }}
data:
  bloomgate.json: |
    {{- .Files.Get "files/dashboard.json" | required "files/dashboard.json is missing" | nindent 4 }}
{{- end }}
