{{- define "bloomgate.serviceSelector" -}}
{{ include "bloomgate.serverLabels" . }}
{{- if not .Values.kafka.brokers }}
# The first pod only: one added by `kubectl scale` has none of the keys, and must get no calls.
statefulset.kubernetes.io/pod-name: {{ include "bloomgate.name" . }}-0
{{- end }}
{{- end }}
{{- $protocol := ternary "grpc" "tls" (empty .Values.tls.secretName) -}}
{{- $respProtocol := ternary "tcp" "tls" (empty .Values.tls.secretName) -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "bloomgate.metadata" (list . "") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "bloomgate.serviceSelector" . | nindent 4 }}
  ports:
    - {name: grpc, port: {{ int64 .Values.service.port }}, targetPort: grpc, appProtocol: {{ $protocol }}}
    {{- if include "bloomgate.hasResp" . }}
    - {name: resp, port: {{ int64 .Values.resp.port }}, targetPort: resp, appProtocol: {{ $respProtocol }}}
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "bloomgate.metadata" (list . "-headless" (dict "app.kubernetes.io/component" "headless")) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "bloomgate.serviceSelector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: {{ $protocol }}}
    - {name: admin, port: 9464, targetPort: admin, appProtocol: http}
    {{- if include "bloomgate.hasResp" . }}
    - {name: resp, port: 6379, targetPort: resp, appProtocol: {{ $respProtocol }}}
    {{- end }}
