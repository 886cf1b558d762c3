{{/* What the server's pod and the upgrade check's have in common. */}}

{{- define "bloomgate.pod" -}}
automountServiceAccountToken: false
{{- /* Links would put BLOOMGATE_* variables of Kubernetes' own among the server's. */}}
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $.Values $key }}
{{ dict $key . | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* These three take a dict of `root` and `tokens`, which is the name of their Secret or empty. */}}

{{- define "bloomgate.container" -}}
{{- $values := .root.Values -}}
image: {{ printf "%s:%s" $values.image.repository ($values.image.tag | default .root.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $values.image.pullPolicy }}
securityContext:
  {{- toYaml $values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
env:
  - name: BLOOMGATE_LISTEN
    value: "{{ $values.bindAddress }}:50051"
  - name: BLOOMGATE_ADMIN_LISTEN
    value: "{{ $values.bindAddress }}:9464"
  {{- if include "bloomgate.hasResp" .root }}
  - name: BLOOMGATE_RESP_LISTEN
    value: "{{ $values.bindAddress }}:6379"
  {{- end }}
  {{- if $values.kafka.brokers }}
  - name: POD_IP
    valueFrom: {fieldRef: {fieldPath: status.podIP}}
  {{- if $values.kafka.secretName }}
  - name: BLOOMGATE_KAFKA_PROPERTIES
    value: {{ printf "/etc/bloomgate/kafka/%s" $values.kafka.key | quote }}
  {{- end }}
  {{- if $values.tls.secretName }}
  - name: BLOOMGATE_PEER_CA_CERT
    value: /etc/bloomgate/peer-ca/ca.crt
  - name: BLOOMGATE_PEER_SERVER_NAME
    value: {{ include "bloomgate.peerName" .root | quote }}
  {{- end }}
  {{- else }}
  - name: BLOOMGATE_DATA_DIR
    value: /var/lib/bloomgate/data
  {{- end }}
  {{- if $values.tls.secretName }}
  - name: BLOOMGATE_TLS_CERT
    value: /etc/bloomgate/tls/tls.crt
  - name: BLOOMGATE_TLS_KEY
    value: /etc/bloomgate/tls/tls.key
  {{- end }}
  {{- if $values.tls.clientCa.secretName }}
  - name: BLOOMGATE_TLS_CLIENT_CA
    value: /etc/bloomgate/client-ca/ca.crt
  {{- end }}
  {{- if .tokens }}
  - name: BLOOMGATE_AUTH_FILE
    value: /etc/bloomgate/auth/tokens
  {{- end }}
  {{- with $values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- $envFrom := $values.envFrom | default list }}
{{- with $values.snapshotStore.secretName }}
{{- $envFrom = append $envFrom (dict "secretRef" (dict "name" .)) }}
{{- end }}
{{- with $envFrom }}
envFrom:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Whole folders, since a file mounted by subPath never sees its Secret change. */}}
{{- define "bloomgate.mounts" -}}
- {name: config, mountPath: /etc/bloomgate/config, readOnly: true}
{{- range include "bloomgate.secretVolumes" . | fromYamlArray }}
- {name: {{ .name }}, mountPath: /etc/bloomgate/{{ .name }}, readOnly: true}
{{- end }}
{{- end }}

{{- define "bloomgate.secretVolumes" -}}
{{- $values := .root.Values -}}
{{- with $values.tls.secretName }}
- name: tls
  secret:
    secretName: {{ quote . }}
    defaultMode: 288 # 0440
    items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
{{- end }}
{{- with $values.tls.clientCa.secretName }}
- name: client-ca
  secret:
    secretName: {{ quote . }}
    items: [{key: {{ quote $values.tls.clientCa.key }}, path: ca.crt}]
{{- end }}
{{- if and $values.kafka.brokers $values.tls.secretName }}
- name: peer-ca
  secret:
    secretName: {{ $values.tls.peers.secretName | default $values.tls.secretName | quote }}
    items: [{key: {{ quote $values.tls.peers.key }}, path: ca.crt}]
{{- end }}
{{- with $values.kafka.secretName }}
- name: kafka
  secret:
    secretName: {{ quote . }}
    defaultMode: 288 # 0440
{{- end }}
{{- with .tokens }}
- name: auth
  secret:
    secretName: {{ quote . }}
    defaultMode: 288 # 0440
    items: [{key: {{ quote $values.auth.key }}, path: tokens}]
{{- end }}
{{- end }}
