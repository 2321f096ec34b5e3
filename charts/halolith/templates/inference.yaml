{{- $seen := dict }}
{{- range $entry := .Values.models }}
{{- if hasKey $seen .name }}
{{- fail (printf "models: %s is listed twice" .name) }}
{{- end }}
{{- $_ := set $seen .name true }}

{{- /* Key by key, since a merge would take an entry's 0 or {} for unset. */}}
{{- $model := deepCopy $.Values.modelDefaults }}
{{- range $key, $value := deepCopy $entry }}
{{- $_ := set $model $key $value }}
{{- end }}
{{- $scaling := deepCopy $.Values.modelDefaults.autoscaling }}
{{- range $key, $value := $model.autoscaling }}
{{- $_ := set $scaling $key $value }}
{{- end }}
{{- if $scaling.enabled }}
{{- $_ := unset $model "replicas" }}
{{- end }}

{{- $device := ternary "cuda" "cpu" (gt (int $model.gpus) 0) }}
{{- if $model.gpus }}
{{- $_ := set $model.resources "limits" (merge (dict "nvidia.com/gpu" $model.gpus) ($model.resources.limits | default dict)) }}
{{- $_ := set $model "tolerations" (append $model.tolerations (dict "key" "nvidia.com/gpu" "operator" "Exists" "effect" "NoSchedule")) }}
{{- end }}

{{- $component := printf "inference-%s" .name }}
{{- include "halolith.server" (dict
  "root" $ "role" "inference" "component" $component
  "image" ($model.image | default (include "halolith.image" (list $ (printf "inference-%s" $device))))
  "args" (list
    (printf "--model=%s" .name)
    (printf "--device=%s" $device)
    (printf "--workers=%d" (int $model.workers))
    (printf "--batch-size=%d" (int $model.batchSize))
  )
  "spec" $model
  "holds" (or $model.gpus $model.weightsClaim)
  "claim" (ternary dict (dict "name" $model.weightsClaim "path" "/weights" "readOnly" true) (empty $model.weightsClaim))
  "env" (ternary dict (dict "HALOLITH_WEIGHTS_DIR" "/weights") (empty $model.weightsClaim))
  "service" (dict "clusterIP" "None")
) }}
{{- if $scaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "halolith.metadata" (list $ $component) | nindent 2 }}
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: {{ include "halolith.componentName" (list $ $component) }}
  minReplicas: {{ $scaling.minReplicas }}
  maxReplicas: {{ $scaling.maxReplicas }}
  {{- if $scaling.metrics }}
  metrics: {{ toJson $scaling.metrics }}
  {{- else }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ $scaling.targetCpuPercent }}}
  {{- end }}
{{- end }}
{{- end }}
