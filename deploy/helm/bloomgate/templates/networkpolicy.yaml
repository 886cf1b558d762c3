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
    {{- $ports := dict "grpc" .Values.networkPolicy.grpcFrom "admin" .Values.networkPolicy.adminFrom }}
    {{- if include "bloomgate.hasResp" . }}
    {{- $ports = set $ports "resp" .Values.networkPolicy.respFrom }}
    {{- end }}
    {{- range $port, $peers := $ports }}
    {{- /* A rule with no peers would admit everyone. */}}
    {{- with $peers }}
    - ports: [{port: {{ $port }}}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- end }}
{{- end }}
