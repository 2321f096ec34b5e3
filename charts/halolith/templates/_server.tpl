{{/*
One server: its Deployment, Service and disruption budget. Takes a dict of
  root, role, component, image, args
  spec      with resources, nodeSelector, tolerations, and perhaps replicas and runtimeClassName
  service   more for the Service's spec; annotations for its metadata
  claim     a volume claim, as a dict of name, path and readOnly
  env, envSecret, recreate
*/}}
{{- define "halolith.server" -}}
{{- $values := .root.Values }}
{{- $own := list .root .component }}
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
    # A new pod may need the GPU that an old one holds.
    rollingUpdate: {maxUnavailable: 1, maxSurge: 1}
    {{- end }}
  selector:
    matchLabels:
      {{- include "halolith.selector" $own | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "halolith.selector" $own | nindent 8 }}
        halolith/role: {{ .role }}
    spec:
      {{- include "halolith.podBasics" .root | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $values.graceSeconds 15 }}
      {{- range $key := list "runtimeClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.spec $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      containers:
        - name: {{ .role }}
          image: {{ .image | quote }}
          {{- include "halolith.containerBasics" .root | nindent 10 }}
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
          env:
            - {name: HALOLITH_CACHE_DIR, value: /tmp/cache}
            {{- range $name, $value := .env }}
            - {name: {{ $name }}, value: {{ $value | quote }}}
            {{- end }}
          {{- with .envSecret }}
          envFrom:
            - secretRef: {name: {{ . | quote }}}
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
          resources: {{ toJson .spec.resources }}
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
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "halolith.selector" $own | nindent 6 }}
{{- end -}}
