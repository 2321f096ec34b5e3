{{- $tiling := .Values.tiling }}
{{- $store := $tiling.store }}
{{- $args := list
  (printf "--data-dir=%s" ($store.url | default "/data"))
  (printf "--keep-days=%v" $tiling.keepDays)
  (printf "--patience-s=%d" (int64 $tiling.patienceSeconds))
  (printf "--halo=%s" (include "halolith.address" (list $ "halo")))
}}
{{- range .Values.models }}
{{- $args = append $args (printf "--inference=%s" (include "halolith.address" (list $ (printf "inference-%s" .name)))) }}
{{- end }}
{{- $claim := dict "name" ($store.existingClaim | default (include "halolith.componentName" (list $ "jobs"))) "path" "/data" "readOnly" false }}
{{- $onOneNode := false }}
{{- if dig "workers" "replicas" 0 $tiling }}
{{- $onOneNode = not (or $store.url $store.existingClaim) }}
{{- if and $onOneNode (not $tiling.workers.besideTiler) }}
{{- fail "tiling.workers share the job folder: set tiling.store.url, a ReadWriteMany tiling.store.existingClaim, or tiling.workers.besideTiler" }}
{{- end }}
{{- include "halolith.server" (dict
  "root" $ "role" "worker" "component" "worker"
  "image" (include "halolith.image" (list $ "tiling"))
  "args" $args
  "spec" $tiling.workers
  "beside" (ternary (list "tiling") list $onOneNode)
  "holds" $onOneNode
  "claim" (ternary $claim dict (empty $store.url))
  "envSecret" $store.envSecretName
  "service" (dict "clusterIP" "None")
) }}
{{- $args = append $args (printf "--tiling-worker=%s" (include "halolith.address" (list $ "worker"))) }}
{{- end }}
{{- /* A new tiler joins the workers that hold its volume. It names itself too, so with no workers it may go anywhere. */}}
{{- include "halolith.server" (dict
  "root" $ "role" "tiling" "component" "tiling"
  "image" (include "halolith.image" (list $ "tiling"))
  "args" $args
  "spec" (merge (dict "replicas" 1) $tiling)
  "beside" (ternary (list "tiling" "worker") list $onOneNode)
  "recreate" true
  "claim" (ternary $claim dict (empty $store.url))
  "envSecret" $store.envSecretName
  "service" (dict "type" $tiling.service.type)
  "annotations" $tiling.service.annotations
) }}
{{- if not (or $store.url $store.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "halolith.metadata" (list $ "jobs") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with $store.storageClassName }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests: {storage: {{ $store.size | quote }}}
{{- end }}
