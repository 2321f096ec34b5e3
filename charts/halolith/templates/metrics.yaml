# A Service of its own, so that exposing the tiler never exposes metrics.
apiVersion: v1
kind: Service
metadata:
  {{- include "halolith.metadata" (list $ "metrics") | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "halolith.instanceLabels" $ | nindent 4 }}
  ports:
    - {name: metrics, port: 9090, targetPort: metrics}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "halolith.metadata" (list $ "metrics") | nindent 2 }}
    {{- range $name, $value := .Values.serviceMonitor.labels }}
    {{ $name }}: {{ $value | quote }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "halolith.selector" (list $ "metrics") | nindent 6 }}
  podTargetLabels: [app.kubernetes.io/component]
  endpoints:
    - {port: metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
