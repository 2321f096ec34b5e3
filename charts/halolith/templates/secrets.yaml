{{- with .Values.security }}
{{- if and .tls.enabled (not .tls.secretName) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "halolith.metadata" (list $ "tls") | nindent 2 }}
type: kubernetes.io/tls
{{- with (lookup "v1" "Secret" $.Release.Namespace (include "halolith.tlsSecret" $)).data }}
data: {{ toJson . }}
{{- else }}
{{- /* The wildcard serves models that are added later, and localhost serves kubectl port-forward. */}}
{{- $authority := genCA "halolith-ca" 3650 }}
{{- $names := list (printf "*.%s.svc" $.Release.Namespace) "localhost" }}
{{- $own := genSignedCert "halolith" (list "127.0.0.1") $names 3650 $authority }}
data:
  ca.crt: {{ b64enc $authority.Cert }}
  tls.crt: {{ b64enc $own.Cert }}
  tls.key: {{ b64enc $own.Key }}
{{- end }}
{{- end }}
{{- if and .token.enabled (not .token.secretName) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "halolith.metadata" (list $ "token") | nindent 2 }}
data: {{ (lookup "v1" "Secret" $.Release.Namespace (include "halolith.tokenSecret" $)).data | default (dict "token" (randAlphaNum 48 | b64enc)) | toJson }}
{{- end }}
{{- end }}
