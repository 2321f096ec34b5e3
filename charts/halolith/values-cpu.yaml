# A cluster with no GPU.
models:
  - name: multiscale-ilt
    resources:
      requests: {cpu: "4", memory: 4Gi}
      limits: {cpu: "4", memory: 5Gi}
    autoscaling:
      enabled: true
      minReplicas: 2
      maxReplicas: 16
  - name: edge-opc
  - name: neural-ilt
  - name: rule-based-opc
