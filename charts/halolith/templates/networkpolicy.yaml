{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
# Only the tiler may call the planner and the models, and they may call nobody.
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
    {{- with $policy.monitors }}
    - {ports: [{port: 9090}], from: {{ toJson . }}}
    {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "halolith.metadata" (list $ "tiling") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "halolith.selector" (list $ "tiling") | nindent 6 }}
  # The address of an object store is not known here, so with one the tiler may call anywhere.
  policyTypes: {{ ternary "[Ingress, Egress]" "[Ingress]" (empty .Values.tiling.store.url) }}
  ingress:
    - ports: [{port: 50051}]
      from:
        - podSelector:
            matchLabels:
              {{- include "halolith.selector" (list $ "test") | nindent 14 }}
        {{- range $policy.clients }}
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
