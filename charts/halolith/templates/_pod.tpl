{{/* What every pod has, for the restricted security profile. No pod talks to the Kubernetes API. */}}
{{- define "halolith.podBasics" -}}
serviceAccountName: {{ include "halolith.componentName" (list . "pods") }}
automountServiceAccountToken: false
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{- define "halolith.containerBasics" -}}
imagePullPolicy: {{ .Values.image.pullPolicy }}
command: [halolith]
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{/* Flags that mean the same to a server and to a client. */}}
{{- define "halolith.credentialFlags" -}}
{{- with .Values.security }}
{{- if not (or .insecure (and .tls.enabled (or .tls.mutual .token.enabled))) }}
{{- fail "security: enable TLS with tokens or mutual TLS, or set security.insecure=true" }}
{{- end }}
{{- if .tls.enabled }}
- --tls-ca=/etc/halolith/tls/ca.crt
- --tls-cert=/etc/halolith/tls/tls.crt
- --tls-key=/etc/halolith/tls/tls.key
{{- end }}
{{- if .token.enabled }}
- --token-file=/etc/halolith/token/token
{{- end }}
{{- if .insecure }}
- --insecure
{{- end }}
{{- end }}
{{- end -}}

{{- define "halolith.mounts" -}}
- {name: tmp, mountPath: /tmp}
{{- if .Values.security.tls.enabled }}
- {name: tls, mountPath: /etc/halolith/tls, readOnly: true}
{{- end }}
{{- if .Values.security.token.enabled }}
- {name: token, mountPath: /etc/halolith/token, readOnly: true}
{{- end }}
{{- end -}}

{{- define "halolith.volumes" -}}
- {name: tmp, emptyDir: {}}
{{- if .Values.security.tls.enabled }}
- {name: tls, secret: {secretName: {{ include "halolith.tlsSecret" . | quote }}, defaultMode: 288}}
{{- end }}
{{- if .Values.security.token.enabled }}
- {name: token, secret: {secretName: {{ include "halolith.tokenSecret" . | quote }}, defaultMode: 288}}
{{- end }}
{{- end -}}
