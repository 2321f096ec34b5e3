{{/*
A component's values, with what the top of values.yaml says of all pods, as JSON. Takes (list $ values).
Labels, annotations and variables add up. For the rest, the component's own replaces that of all.
*/}}
{{- define "halolith.settings" -}}
{{- $all := (first .).Values -}}
{{- $own := deepCopy (last .) -}}
{{- range list "podLabels" "podAnnotations" -}}
{{- $_ := set $own . (mergeOverwrite (deepCopy (get $all . | default dict)) (get $own . | default dict)) -}}
{{- end -}}
{{- range list "extraEnv" "extraEnvFrom" -}}
{{- $_ := set $own . (concat (get $all . | default list) (get $own . | default list)) -}}
{{- end -}}
{{- range list "affinity" "priorityClassName" "podSecurityContext" "securityContext" -}}
{{- $_ := set $own . (get $own . | default (get $all .)) -}}
{{- end -}}
{{- range $label, $_ := $own.podLabels -}}
{{- if regexMatch "^(app.kubernetes.io/(name|instance|component|version|managed-by)|halolith/role)$" $label -}}
{{- fail (printf "podLabels: the chart sets %s itself, so leave it out" $label) -}}
{{- end -}}
{{- end -}}
{{- toJson $own -}}
{{- end -}}

{{/* The next two take (list $ settings). No pod talks to the Kubernetes API, and by default each is "restricted". */}}
{{- define "halolith.podBasics" -}}
{{- $root := first . -}}
{{- $settings := last . -}}
serviceAccountName: {{ include "halolith.componentName" (list $root "pods") }}
automountServiceAccountToken: false
enableServiceLinks: false
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- range $key := list "runtimeClassName" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- with get $settings $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
securityContext:
  {{- with $settings.podSecurityContext }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
  {{- end }}
{{- end -}}

{{- define "halolith.containerBasics" -}}
{{- $settings := last . -}}
imagePullPolicy: {{ (first .).Values.image.pullPolicy }}
command: [halolith]
securityContext:
  {{- with $settings.securityContext }}
  {{- toYaml . | nindent 2 }}
  {{- else }}
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  {{- end }}
resources: {{ include "halolith.resources" ($settings.resources | default dict) }}
{{- with $settings.extraEnv }}
env: {{ include "halolith.lastOfEachName" . }}
{{- end }}
{{- with $settings.extraEnvFrom }}
envFrom: {{ toJson . }}
{{- end }}
{{- end -}}

{{/* Whoever asks for more cores than the default limit gets them: Kubernetes would refuse the pod. */}}
{{- define "halolith.resources" -}}
{{- $limit := (.limits | default dict).cpu -}}
{{- $request := (.requests | default dict).cpu -}}
{{- if and $limit $request (lt (include "halolith.cores" $limit | float64) (include "halolith.cores" $request | float64)) -}}
{{- $_ := set .limits "cpu" $request -}}
{{- end -}}
{{- toJson . -}}
{{- end -}}

{{- define "halolith.cores" -}}
{{- toString . | replace "m" "e-3" -}}
{{- end -}}

{{/* A list of variables in which no name comes twice, as JSON. */}}
{{- define "halolith.lastOfEachName" -}}
{{- $kept := list -}}
{{- $seen := dict -}}
{{- range reverse . -}}
{{- if not (hasKey $seen .name) -}}
{{- $kept = prepend $kept . -}}
{{- $_ := set $seen .name true -}}
{{- end -}}
{{- end -}}
{{- toJson $kept -}}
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
