apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "bloomgate.metadata" (list . "") | nindent 2 }}
data:
  bloomgate.toml: |
    {{- include "bloomgate.config" . | nindent 4 | replace "\n    \n" "\n\n" }}
