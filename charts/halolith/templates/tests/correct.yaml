{{- define "halolith.testMetadata" -}}
{{ include "halolith.metadata" (list . "test") }}
annotations:
  helm.sh/hook: test
  helm.sh/hook-delete-policy: before-hook-creation
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "halolith.testMetadata" . | nindent 2 }}
    helm.sh/hook-weight: "-1"
data:
  layout.glp: {{ .Files.Get "files/layout.glp" | quote }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "halolith.testMetadata" . | nindent 2 }}
spec:
  restartPolicy: Never
  {{- include "halolith.podBasics" . | nindent 2 }}
  containers:
    - name: test
      image: {{ include "halolith.image" (list $ "halo") | quote }}
      {{- include "halolith.containerBasics" . | nindent 6 }}
      args:
        - optimize
        - /test/layout.glp
        - --output=/tmp/mask.gds
        - --model={{ (first .Values.models).name }}
        - --server={{ include "halolith.address" (list $ "tiling") }}
        {{- include "halolith.credentialFlags" . | trim | nindent 8 }}
      resources: {{ toJson .Values.halo.resources }}
      volumeMounts:
        {{- include "halolith.mounts" . | nindent 8 }}
        - {name: layout, mountPath: /test, readOnly: true}
  volumes:
    {{- include "halolith.volumes" . | nindent 4 }}
    - {name: layout, configMap: {name: {{ include "halolith.componentName" (list $ "test") }}}}
