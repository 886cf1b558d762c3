{{/* The bytes of a Kubernetes quantity or a bloomgate size. Takes its name and its value. */}}
{{- define "bloomgate.bytes" -}}
{{- $text := index . 1 | toJson | trimAll "\"" -}}
{{- $number := regexFind "^[0-9]+(\\.[0-9]+)?" $text -}}
{{- $units := dict "" 1 "k" 1e3 "K" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := trimPrefix $number $text | trim | trimSuffix "B" | get $units -}}
{{- if not (and $number $unit) -}}
{{- fail (printf "%s must be a size such as 512Mi or 2Gi, not %s" (index . 0) $text) -}}
{{- end -}}
{{- mulf $number $unit | int64 -}}
{{- end }}

{{/* The filters' budget in bytes. docs/deployment.md explains the terms. */}}
{{- define "bloomgate.budget" -}}
{{- $mib := 1048576 -}}
{{- $server := .Values.server -}}
{{- $limit := include "bloomgate.bytes" (list "resources.limits.memory" .Values.resources.limits.memory) | int64 -}}
{{- $inFlight := include "bloomgate.bytes" (list "server.max_in_flight" $server.max_in_flight) | int64 -}}
{{- $ingests := 0 -}}
{{- range .Values.filters -}}
{{- if get (. | default dict) "ingest" -}}
{{- $ingests = add1 $ingests -}}
{{- end -}}
{{- end -}}
{{- $overhead := add (div (mul $inFlight 3) 2) (mul (int64 $server.max_connections) 50 1024) (mul $ingests 96 $mib) (mul 128 $mib) -}}
{{- $budget := mul (div (sub $limit $overhead) $mib) $mib -}}
{{- if lt $budget (mul 16 $mib) -}}
{{- fail (printf "resources.limits.memory leaves no room for filters, since the server needs %d MiB besides them: raise it, or lower server.max_in_flight and server.max_connections" (div $overhead $mib)) -}}
{{- end -}}
{{- if hasKey $server "max_memory" -}}
{{- $stated := include "bloomgate.bytes" (list "server.max_memory" $server.max_memory) | int64 -}}
{{- if gt $stated $budget -}}
{{- fail (printf "server.max_memory is more than the %d MiB that resources.limits.memory leaves for filters" (div $budget $mib)) -}}
{{- end -}}
{{- $budget = $stated -}}
{{- end -}}
{{- $budget -}}
{{- end }}

{{- define "bloomgate.budgetMiB" -}}
{{- div (include "bloomgate.budget" . | int64) 1048576 -}}
{{- end }}

{{/*
A TOML table and those within it. Takes its path and its dict. Values are written as JSON, which
TOML reads too: Helm holds numbers as floats, and would otherwise print ten million as 1e+07.
*/}}
{{- define "bloomgate.table" -}}
{{- $path := index . 0 }}
{{- $table := index . 1 }}

[{{ $path }}]
{{- range $key, $value := $table }}
{{- if not (or (kindIs "map" $value) (kindIs "invalid" $value)) }}
{{ include "bloomgate.key" $key }} = {{ toRawJson $value }}
{{- end }}
{{- end }}
{{- range $key, $value := $table }}
{{- if kindIs "map" $value }}
{{- include "bloomgate.table" (list (printf "%s.%s" $path (include "bloomgate.key" $key)) $value) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "bloomgate.key" -}}
{{- ternary . (toRawJson .) (regexMatch "^[A-Za-z0-9_-]+$" .) -}}
{{- end }}

{{/* Empty unless the Redis port is on. `helm upgrade --reuse-values` may leave no `resp` at all. */}}
{{- define "bloomgate.hasResp" -}}
{{- if (.Values.resp).enabled }}true{{ end -}}
{{- end }}

{{- define "bloomgate.config" -}}
{{- $derived := dict "max_memory" (printf "%sMiB" (include "bloomgate.budgetMiB" .)) "drain_timeout" (printf "%ds" (int64 .Values.shutdown.drainSeconds)) -}}
{{- if include "bloomgate.hasResp" . -}}
{{- $derived = merge $derived (dict "resp_scopes" .Values.resp.scopes "resp_strict" .Values.resp.strict) -}}
{{- end -}}
{{- $kafka := .Values.kafka -}}
{{- if $kafka.brokers -}}
{{- $derived = merge $derived (dict "kafka_brokers" $kafka.brokers "kafka_topic" $kafka.topic "max_staleness" $kafka.maxStaleness) -}}
{{- with .Values.snapshotStore.url -}}
{{- $options := list -}}
{{- range $key, $value := $.Values.snapshotStore.options -}}
{{- $options = append $options (printf "%s=%s" $key (ternary $value (toRawJson $value) (kindIs "string" $value))) -}}
{{- end -}}
{{- $derived = set $derived "snapshot_store" . -}}
{{- with $options -}}
{{- $derived = set $derived "snapshot_store_option" . -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- include "bloomgate.table" (list "server" (merge (deepCopy .Values.server) $derived)) | trim }}
{{- with $kafka.properties }}
{{- include "bloomgate.table" (list "kafka" .) }}
{{- end }}
{{- range $name, $filter := .Values.filters }}
{{- if $filter }}
{{- include "bloomgate.table" (list (printf "filters.%s" (include "bloomgate.key" $name)) $filter) }}
{{- end }}
{{- end }}
{{- end }}
