{{/* 52 characters leave room for the suffixes of the other objects and of the pods' revisions. */}}
{{- define "bloomgate.name" -}}
{{- $name := ternary .Release.Name (printf "%s-bloomgate" .Release.Name) (contains "bloomgate" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 52 | trimSuffix "-" -}}
{{- end }}

{{/* Kubernetes lets neither a selector nor a claim template change, so these hold no version. */}}
{{- define "bloomgate.labels" -}}
app.kubernetes.io/name: bloomgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "bloomgate.serverLabels" -}}
{{ include "bloomgate.labels" . }}
app.kubernetes.io/component: server
{{- end }}

{{/* Takes the context, a suffix for the name, and optionally a dict of further labels. */}}
{{- define "bloomgate.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "bloomgate.name" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- $own := include "bloomgate.labels" $root | fromYaml }}
  {{- merge $own (slice . 2 | first | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* Takes the context and a partition's index. */}}
{{- define "bloomgate.partitionLabels" -}}
{{ include "bloomgate.serverLabels" (index . 0) }}
bloomgate/partition: {{ index . 1 | quote }}
{{- end }}

{{- define "bloomgate.peerName" -}}
{{- .Values.tls.peers.serverName | default (printf "%s.%s.svc" (include "bloomgate.name" .) .Release.Namespace) -}}
{{- end }}
