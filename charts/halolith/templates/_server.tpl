{{/*
One server: its Deployment, Service and disruption budget. Takes a dict of
  root, role, component, image, args
  spec      the component's values
  service   more for the Service's spec; annotations for its metadata
  claim     a volume claim, as a dict of name, path and readOnly
  beside    the components whose node it must share, for the sake of that claim
  holds     whether a new pod may need what an old one holds, such as a GPU
  env, envSecret, recreate
*/}}
{{- define "halolith.server" -}}
{{- $values := .root.Values }}
{{- $own := list .root .component }}
{{- $settings := include "halolith.settings" (list .root .spec) | fromJson }}
{{- $env := list (dict "name" "HALOLITH_CACHE_DIR" "value" "/tmp/cache") }}
{{- range $name, $value := .env }}
{{- $env = append $env (dict "name" $name "value" $value) }}
{{- end }}
{{- $_ := set $settings "extraEnv" (concat $env ($settings.extraEnv | default list)) }}
{{- with .envSecret }}
{{- $_ := set $settings "extraEnvFrom" (prepend ($settings.extraEnvFrom | default list) (dict "secretRef" (dict "name" .))) }}
{{- end }}
{{- with .beside }}
{{- $among := dict "key" "app.kubernetes.io/component" "operator" "In" "values" . }}
{{- $pods := dict "matchLabels" (include "halolith.instanceLabels" $.root | fromYaml) "matchExpressions" (list $among) }}
{{- $affinity := $settings.affinity | default dict }}
{{- $key := "requiredDuringSchedulingIgnoredDuringExecution" }}
{{- $terms := append (dig "podAffinity" $key list $affinity) (dict "labelSelector" $pods "topologyKey" "kubernetes.io/hostname") }}
{{- $_ := set $settings "affinity" (mergeOverwrite $affinity (dict "podAffinity" (dict $key $terms))) }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "halolith.metadata" $own | nindent 2 }}
spec:
  {{- if hasKey .spec "replicas" }}
  replicas: {{ .spec.replicas }}
  {{- end }}
  strategy:
    {{- if .recreate }}
    type: Recreate
    {{- else }}
    rollingUpdate: {{ $settings.rollingUpdate | default (dict "maxUnavailable" (ternary 0 1 (not .holds)) "maxSurge" 1) | toJson }}
    {{- end }}
  selector:
    matchLabels:
      {{- include "halolith.selector" $own | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "halolith.selector" $own | nindent 8 }}
        halolith/role: {{ .role }}
        {{- with $settings.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $settings.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      {{- include "halolith.podBasics" (list .root $settings) | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $values.graceSeconds 15 }}
      containers:
        - name: {{ .role }}
          image: {{ .image | quote }}
          {{- include "halolith.containerBasics" (list .root $settings) | nindent 10 }}
          args:
            - serve
            - {{ .role }}
            - --listen=0.0.0.0:50051
            - --health-listen=0.0.0.0:8081
            - --metrics-listen=0.0.0.0:9090
            - --grace-s={{ int64 $values.graceSeconds }}
            {{- range $name, $limit := $values.limits }}
            - --max-{{ kebabcase $name }}={{ int64 $limit }}
            {{- end }}
            {{- include "halolith.credentialFlags" .root | trim | nindent 12 }}
            {{- if and $values.security.tls.enabled $values.security.tls.mutual }}
            - --mutual-tls
            {{- end }}
            {{- range .args }}
            - {{ . | quote }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: health, containerPort: 8081}
            - {name: metrics, containerPort: 9090}
          # A server reports itself healthy only once its model is loaded.
          startupProbe: {grpc: {port: 8081}, periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 150}
          readinessProbe: {grpc: {port: 8081}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
          # Reading a large layout can keep the tiler from answering for minutes.
          livenessProbe: {grpc: {port: 8081}, periodSeconds: 30, timeoutSeconds: 20, failureThreshold: 10}
          volumeMounts:
            {{- include "halolith.mounts" .root | nindent 12 }}
            {{- with .claim }}
            - {name: data, mountPath: {{ .path }}, readOnly: {{ .readOnly }}}
            {{- end }}
      volumes:
        {{- include "halolith.volumes" .root | nindent 8 }}
        {{- with .claim }}
        - {name: data, persistentVolumeClaim: {claimName: {{ .name | quote }}, readOnly: {{ .readOnly }}}}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "halolith.metadata" $own | nindent 2 }}
  {{- with .annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- toYaml .service | nindent 2 }}
  selector:
    {{- include "halolith.selector" $own | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "halolith.metadata" $own | nindent 2 }}
spec:
  {{- /* The volume can leave a drained node only when all who share it have. */}}
  maxUnavailable: {{ ternary "1" "100%" (empty .beside) }}
  selector:
    matchLabels:
      {{- include "halolith.selector" $own | nindent 6 }}
{{- end -}}
