{{/* Short enough that a model's name fits after it. */}}
{{- define "halolith.name" -}}
{{- ternary .Release.Name (printf "%s-halolith" .Release.Name) (contains "halolith" .Release.Name) | replace "." "-" | trunc 28 | trimSuffix "-" -}}
{{- end -}}

{{- define "halolith.instanceLabels" -}}
app.kubernetes.io/name: halolith
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* These take (list $ component), where a component is halo, tiling, worker, test or inference-<model>. */}}
{{- define "halolith.componentName" -}}
{{- printf "%s-%s" (include "halolith.name" (first .)) (last .) -}}
{{- end -}}

{{- define "halolith.address" -}}
{{- printf "%s.%s.svc:50051" (include "halolith.componentName" .) (first .).Release.Namespace -}}
{{- end -}}

{{- define "halolith.selector" -}}
{{ include "halolith.instanceLabels" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "halolith.metadata" -}}
{{- $root := first . -}}
name: {{ include "halolith.componentName" . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "halolith.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end -}}

{{/* Takes (list $ target). */}}
{{- define "halolith.image" -}}
{{- $root := first . -}}
{{- printf "%s/%s:%s" $root.Values.image.repository (last .) ($root.Values.image.tag | default $root.Chart.AppVersion) -}}
{{- end -}}

{{- define "halolith.tlsSecret" -}}
{{- .Values.security.tls.secretName | default (include "halolith.componentName" (list . "tls")) -}}
{{- end -}}

{{- define "halolith.tokenSecret" -}}
{{- .Values.security.token.secretName | default (include "halolith.componentName" (list . "token")) -}}
{{- end -}}
