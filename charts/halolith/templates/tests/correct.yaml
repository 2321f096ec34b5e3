{{- /* The test's pod runs the planner's image, and is set up as the planner's is. */}}
{{- $settings := include "halolith.settings" (list $ .Values.halo) | fromJson }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "halolith.metadata" (list $ "test") | nindent 2 }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "-1") $hook | toJson }}
data:
  layout.glp: {{ .Files.Get "files/layout.glp" | quote }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "halolith.metadata" (list $ "test") | nindent 2 }}
    {{- with $settings.podLabels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  annotations: {{ merge dict $hook $settings.podAnnotations | toJson }}
spec:
  restartPolicy: Never
  {{- include "halolith.podBasics" (list $ $settings) | nindent 2 }}
  containers:
    - name: test
      image: {{ include "halolith.image" (list $ "halo") | quote }}
      {{- include "halolith.containerBasics" (list $ $settings) | nindent 6 }}
      args:
        - optimize
        - /test/layout.glp
        - --output=/tmp/mask.gds
        - --model={{ (first .Values.models).name }}
        - --server={{ include "halolith.address" (list $ "tiling") }}
        {{- include "halolith.credentialFlags" . | trim | nindent 8 }}
      volumeMounts:
        {{- include "halolith.mounts" . | nindent 8 }}
        - {name: layout, mountPath: /test, readOnly: true}
  volumes:
    {{- include "halolith.volumes" . | nindent 4 }}
    - {name: layout, configMap: {name: {{ include "halolith.componentName" (list $ "test") }}}}
