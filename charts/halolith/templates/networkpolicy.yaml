{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $workers := dig "workers" "replicas" 0 .Values.tiling }}
# Only the tiler and its workers may call the planner and the models, and they may call nobody.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "halolith.metadata" (list $ "backends") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "halolith.instanceLabels" $ | nindent 6 }}
    matchExpressions:
      - {key: halolith/role, operator: In, values: [halo, inference]}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 50051}]
      from:
        - podSelector:
            matchLabels:
              {{- include "halolith.selector" (list $ "tiling") | nindent 14 }}
        {{- if $workers }}
        - podSelector:
            matchLabels:
              {{- include "halolith.selector" (list $ "worker") | nindent 14 }}
        {{- end }}
    {{- with $policy.monitors }}
    - {ports: [{port: 9090}], from: {{ toJson . }}}
    {{- end }}
{{- range $component := ternary (list "tiling" "worker") (list "tiling") (gt (int $workers) 0) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "halolith.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "halolith.selector" (list $ $component) | nindent 6 }}
  # The address of an object store is not known here, so with one these pods may call anywhere.
  policyTypes: {{ ternary "[Ingress, Egress]" "[Ingress]" (empty $.Values.tiling.store.url) }}
  ingress:
    - ports: [{port: 50051}]
      from:
        - podSelector:
            matchLabels:
              {{- include "halolith.selector" (list $ (ternary "test" "tiling" (eq $component "tiling"))) | nindent 14 }}
        {{- range ternary $policy.clients list (eq $component "tiling") }}
        - {{ toJson . }}
        {{- end }}
    {{- with $policy.monitors }}
    - {ports: [{port: 9090}], from: {{ toJson . }}}
    {{- end }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 50051}]
      to:
        - podSelector:
            matchLabels:
              {{- include "halolith.instanceLabels" $ | nindent 14 }}
{{- end }}
{{- end }}
