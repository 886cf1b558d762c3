{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "bloomgate.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "bloomgate.serverLabels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- if .Values.kafka.brokers }}
    - ports: [{port: grpc}]
      from:
        - podSelector:
            matchLabels:
              {{- include "bloomgate.serverLabels" . | nindent 14 }}
    {{- end }}
    {{- range $port, $peers := dict "grpc" .Values.networkPolicy.grpcFrom "admin" .Values.networkPolicy.adminFrom }}
    {{- /* A rule with no peers would admit everyone. */}}
    {{- with $peers }}
    - ports: [{port: {{ $port }}}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- end }}
{{- end }}
