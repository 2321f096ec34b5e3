# A cluster with NVIDIA's GPU Operator, which supplies the label and the runtime class.
modelDefaults:
  gpus: 1
  runtimeClassName: nvidia
  nodeSelector:
    nvidia.com/gpu.present: "true"
  resources:
    requests: {cpu: "2", memory: 6Gi}
    limits: {cpu: "4", memory: 8Gi}

models:
  - name: multiscale-ilt
    replicas: 2
  - name: edge-opc
  - name: levelset-ilt
  - name: openilt
  - name: neural-ilt
  - name: rule-based-opc
    gpus: 0
    runtimeClassName: ""
    nodeSelector: {}
