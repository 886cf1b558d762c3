{{- $name := include "bloomgate.name" . }}
{{- $kafka := .Values.kafka }}
{{- $store := .Values.snapshotStore }}
{{- $replicas := int64 .Values.replicas }}
{{- if $kafka.brokers }}
{{- if not $kafka.topic }}
{{- fail "kafka.brokers needs kafka.topic" }}
{{- end }}
{{- if and (eq $replicas 1) (not .Values.surge) }}
{{- fail "surge=false needs 2 replicas or more: an upgrade would stop each partition's only server" }}
{{- end }}
{{- if and .Values.podDisruptionBudget.enabled (gt $replicas 1) (ge (int64 .Values.podDisruptionBudget.maxUnavailable) $replicas) }}
{{- fail "podDisruptionBudget.maxUnavailable must be less than replicas: a drain could stop a whole partition" }}
{{- end }}
{{- else if gt $replicas 1 }}
{{- fail "replicas above 1 need kafka.brokers: servers that share no log would each give a false \"absent\" for the keys sent to the others" }}
{{- else if gt (int64 .Values.partitions) 1 }}
{{- fail "partitions above 1 need kafka.brokers" }}
{{- else if or $kafka.topic $kafka.properties $kafka.secretName $store.url }}
{{- fail "the other values of kafka, and snapshotStore, need kafka.brokers" }}
{{- end }}
{{- if and (or $store.options $store.secretName) (not $store.url) }}
{{- fail "the other values of snapshotStore need snapshotStore.url" }}
{{- end }}
{{- if and $store.options (hasPrefix "/" $store.url) }}
{{- fail "snapshotStore.options are for a URL, not for a folder" }}
{{- end }}
{{- range $key, $_ := $kafka.properties }}
{{- if regexMatch "password$|secret$|passphrase$|key\\.pem$" $key }}
{{- fail (printf "kafka.properties goes into a ConfigMap: put %s in the Secret of kafka.secretName" $key) }}
{{- end }}
{{- end }}
{{- if and .Values.tls.clientCa.secretName (not .Values.tls.secretName) }}
{{- fail "tls.clientCa needs tls.secretName" }}
{{- end }}
{{- if and .Values.auth.secretName .Values.auth.tokens }}
{{- fail "give auth.secretName or auth.tokens, not both" }}
{{- end }}
{{- if and (include "bloomgate.hasResp" .) (eq (int64 (.Values.resp).port) (int64 .Values.service.port)) }}
{{- fail "resp.port must differ from service.port" }}
{{- end }}
{{- $tokens := list }}
{{- range .Values.auth.tokens }}
{{- if has .token $tokens }}
{{- fail "auth.tokens has the same token twice" }}
{{- end }}
{{- $tokens = append $tokens .token }}
{{- end }}
{{- $owners := dict "listen" "bindAddress" "admin_listen" "bindAddress" "data_dir" "persistence" "in_memory" "persistence" "drain_timeout" "shutdown.drainSeconds" "tls_cert" "tls" "tls_key" "tls" "tls_client_ca" "tls.clientCa" "auth_file" "auth" }}
{{- $owners = merge $owners (dict "kafka_brokers" "kafka.brokers" "kafka_topic" "kafka.topic" "kafka_properties" "kafka.secretName" "max_staleness" "kafka.maxStaleness" "partition" "partitions" "advertise" "bindAddress" "snapshot_store" "snapshotStore.url" "snapshot_store_option" "snapshotStore.options" "peer_ca_cert" "tls.peers" "peer_server_name" "tls.peers") }}
{{- $owners = merge $owners (dict "resp_listen" "resp.enabled" "resp_scopes" "resp.scopes" "resp_strict" "resp.strict") }}
{{- range $key, $owner := $owners }}
{{- if hasKey $.Values.server $key }}
{{- fail (printf "server.%s cannot be set: the chart's value %s decides it" $key $owner) }}
{{- end }}
{{- end }}
{{- if .Release.IsUpgrade }}
{{- range $kind := list "StatefulSet" "Deployment" }}
{{- range (lookup "apps/v1" $kind $.Release.Namespace "").items }}
{{- $labels := .metadata.labels | default dict }}
{{- if and (eq (get $labels "app.kubernetes.io/name") "bloomgate") (eq (get $labels "app.kubernetes.io/instance") $.Release.Name) }}
{{- $recorded := .metadata.annotations | default dict }}
{{- $topic := get $recorded "bloomgate/topic" }}
{{- $partitions := get $recorded "bloomgate/partitions" }}
{{- if ne $topic $kafka.topic }}
{{- $home := $topic | default (printf "data-%s-0" .metadata.name) }}
{{- if ne $.Values.leaveBehind $home }}
{{- fail (printf "the keys are in the %s %s, and the new servers would answer \"absent\" for them: see docs/upgrades.md, or set leaveBehind=%s" (ternary "claim" "topic" (empty $topic)) $home $home) }}
{{- end }}
{{- if or .spec.replicas .status.replicas }}
{{- fail (printf "stop %s first, by an upgrade to replicas=0: old and new servers would share the Service but not their keys" .metadata.name) }}
{{- end }}
{{- else if $topic }}
{{- if ne (int64 $partitions) (int64 $.Values.partitions) }}
{{- fail (printf "partitions must stay %s on the topic %s: see \"Changing N\" in docs/cluster.md" $partitions $topic) }}
{{- end }}
{{- $before := regexReplaceAll "-p[0-9]+$" .metadata.name "" }}
{{- if ne $before $name }}
{{- fail (printf "fullnameOverride must stay %s: another name would stop all servers at once" $before) }}
{{- end }}
{{- else if ne .metadata.name $name }}
{{- fail (printf "fullnameOverride must stay %s: another name would get an empty volume, and its filters would answer \"absent\"" .metadata.name) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
