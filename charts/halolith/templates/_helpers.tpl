{{/*
What the name of every object begins with. It is short enough that a model's name fits after it, so two releases may
come to the same one. Then the later gets a digest. A release that has a name keeps it.
*/}}
{{- define "halolith.name" -}}
{{- if not .Release.prefix -}}
{{- $release := .Release.Name | replace "." "-" -}}
{{- $usual := ternary $release (printf "%s-halolith" $release) (contains "halolith" $release) | trunc 28 | trimSuffix "-" -}}
{{- /* A Service's name must begin with a letter. */ -}}
{{- $name := ternary (printf "halolith-%s" $release | trunc 28 | trimSuffix "-") $usual (regexMatch "^[0-9]" $release) -}}
{{- $unique := printf "%s-%s" (trunc 21 $name | trimSuffix "-") (sha256sum .Release.Name | trunc 6) -}}
{{- $owner := include "halolith.owner" (list . $name) -}}
{{- if or (eq (include "halolith.owner" (list . $unique)) .Release.Name) (not (has $owner (list "" .Release.Name))) -}}
{{- $name = $unique -}}
{{- end -}}
{{- /* Some clusters do allow a digit there. */ -}}
{{- if and (ne $name $usual) (eq (include "halolith.labelled" (list . "Service" (printf "%s-tiling" $usual))) .Release.Name) -}}
{{- $name = $usual -}}
{{- end -}}
{{- $_ := set .Release "prefix" (.Values.fullnameOverride | default $name) -}}
{{- end -}}
{{- .Release.prefix -}}
{{- end -}}

{{/* The release that has a name, or has left its job folder under it. Takes (list $ name). */}}
{{- define "halolith.owner" -}}
{{- $service := include "halolith.labelled" (list (first .) "Service" (printf "%s-tiling" (last .))) -}}
{{- $service | default (include "halolith.labelled" (list (first .) "PersistentVolumeClaim" (printf "%s-jobs" (last .)))) -}}
{{- end -}}

{{/* The release that an object in the cluster belongs to, if any. Takes (list $ kind name). */}}
{{- define "halolith.labelled" -}}
{{- lookup "v1" (index . 1) (first .).Release.Namespace (last .) | dig "metadata" "labels" "app.kubernetes.io/instance" "" -}}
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
