{{/* A server's pod template. Takes the context and, in a cluster, the partition's index. */}}
{{- define "bloomgate.server" -}}
{{- $partition := last . }}
{{- with $root := first . }}
{{- $labels := include "bloomgate.serverLabels" . }}
{{- $name := include "bloomgate.name" . }}
{{- $pod := dict "root" . "tokens" (ternary .Values.auth.secretName (printf "%s-auth" $name) (empty .Values.auth.tokens)) }}
{{- $shutdown := .Values.shutdown }}
{{- $snapshotSeconds := div (include "bloomgate.budgetMiB" .) $shutdown.snapshotMiBPerSecond }}
{{- if .Values.kafka.brokers }}
{{- $labels = include "bloomgate.partitionLabels" (list . $partition) }}
{{- $snapshotSeconds = 0 }}
{{- end -}}
metadata:
  labels:
    {{- merge (fromYaml $labels) .Values.podLabels | toYaml | nindent 4 }}
  annotations:
    {{- merge (dict "checksum/config" (include "bloomgate.config" . | sha256sum)) .Values.podAnnotations | toYaml | nindent 4 }}
spec:
  serviceAccountName: {{ $name }}
  terminationGracePeriodSeconds: {{ add $shutdown.delaySeconds $shutdown.drainSeconds $snapshotSeconds 30 }}
  {{- include "bloomgate.pod" . | nindent 2 }}
  {{- if and .Values.kafka.brokers .Values.spread.topologyKeys }}
  topologySpreadConstraints:
    {{- range .Values.spread.topologyKeys }}
    - topologyKey: {{ quote . }}
      maxSkew: 1
      whenUnsatisfiable: {{ $root.Values.spread.whenUnsatisfiable }}
      # The pods that an upgrade is about to stop do not count.
      matchLabelKeys: [pod-template-hash]
      labelSelector:
        matchLabels:
          {{- $labels | nindent 10 }}
    {{- end }}
  {{- end }}
  containers:
    - name: bloomgate
      {{- if .Values.kafka.brokers }}
      args:
        - serve
        - --config=/etc/bloomgate/config/bloomgate.toml
        - --partition={{ $partition }}/{{ int64 .Values.partitions }}
        - --advertise={{ ternary "[$(POD_IP)]" "$(POD_IP)" (eq .Values.bindAddress "[::]") }}:50051
      {{- else }}
      args: [serve, --config, /etc/bloomgate/config/bloomgate.toml]
      {{- end }}
      {{- include "bloomgate.container" $pod | nindent 6 }}
      ports:
        - {name: grpc, containerPort: 50051}
        - {name: admin, containerPort: 9464}
        {{- if include "bloomgate.hasResp" . }}
        - {name: resp, containerPort: 6379}
        {{- end }}
      {{- range $probe, $path := dict "startup" "/healthz" "readiness" "/readyz" "liveness" "/healthz" }}
      {{ $probe }}Probe:
        httpGet: {path: {{ $path }}, port: admin}
        {{- get $root.Values.probes $probe | toYaml | nindent 8 }}
      {{- end }}
      {{- with int64 $shutdown.delaySeconds }}
      lifecycle:
        preStop:
          sleep: {seconds: {{ . }}}
      {{- end }}
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      volumeMounts:
        {{- if not .Values.kafka.brokers }}
        - {name: data, mountPath: /var/lib/bloomgate}
        {{- end }}
        {{- include "bloomgate.mounts" $pod | nindent 8 }}
        {{- with .Values.volumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - name: config
      configMap: {name: {{ $name }}}
    {{- with include "bloomgate.secretVolumes" $pod | trim }}
    {{- nindent 4 . }}
    {{- end }}
    {{- with .Values.volumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
{{- end }}
