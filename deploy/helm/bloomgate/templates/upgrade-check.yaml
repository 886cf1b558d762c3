{{- if .Values.upgradeCheck.enabled }}
{{- /* The Secret of auth.tokens may not exist yet, and the schema has checked those. */}}
{{- $pod := dict "root" . "tokens" .Values.auth.secretName -}}
{{- /* These kinds of volume may hold certificates. Disks are left out, since the server may have them to itself. */}}
{{- $volumes := dict }}
{{- range .Values.volumes }}
{{- if or .secret .configMap .projected .csi }}
{{- $volumes = set $volumes .name . }}
{{- end }}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "bloomgate.metadata" (list . "-check") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  bloomgate.toml: |
    {{- include "bloomgate.config" . | nindent 4 }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "bloomgate.metadata" (list . "-check" (dict "app.kubernetes.io/component" "upgrade-check")) | nindent 2 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  serviceAccountName: {{ include "bloomgate.name" . }}
  {{- include "bloomgate.pod" . | nindent 2 }}
  containers:
    - name: check
      {{- /* What must fit in the budget is one partition's share. */}}
      {{- $share := ternary "" (printf ", --partition=0/%d" (int64 .Values.partitions)) (empty .Values.kafka.brokers) }}
      args: [serve, --config, /etc/bloomgate/config/bloomgate.toml, --check{{ $share }}]
      {{- include "bloomgate.container" $pod | nindent 6 }}
      resources:
        requests: {cpu: 100m}
        limits: {cpu: 1, memory: 128Mi}
      volumeMounts:
        {{- include "bloomgate.mounts" $pod | nindent 8 }}
        {{- range .Values.volumeMounts }}
        {{- if hasKey $volumes .name }}
        - {{ toJson . }}
        {{- end }}
        {{- end }}
  volumes:
    - name: config
      configMap: {name: {{ include "bloomgate.name" . }}-check}
    {{- with include "bloomgate.secretVolumes" $pod | trim }}
    {{- nindent 4 . }}
    {{- end }}
    {{- range $volumes }}
    - {{ toJson . }}
    {{- end }}
{{- end }}
