{{- with .Values.auth.tokens }}
{{- $file := "" }}
{{- range . }}
{{- $file = printf "%s%s\n" $file (concat (list .role .token) (.prefixes | default list) | join " ") }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "bloomgate.metadata" (list $ "-auth") | nindent 2 }}
data:
  {{ quote $.Values.auth.key }}: {{ b64enc $file }}
{{- end }}
