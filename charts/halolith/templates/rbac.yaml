# The pods' own account has no rights in the Kubernetes API.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "halolith.metadata" (list $ "pods") | nindent 2 }}
  {{- with (.Values.serviceAccount | default dict).annotations }}
  annotations: {{ toJson . }}
  {{- end }}
automountServiceAccountToken: false
{{- with .Values.batch.subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "halolith.metadata" (list $ "batch") | nindent 2 }}
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [create, get, delete]}
  - {apiGroups: [""], resources: [pods, events], verbs: [list]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "halolith.metadata" (list $ "batch") | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "halolith.componentName" (list $ "batch") }}
subjects: {{ toJson . }}
{{- end }}
