# A cluster with NVIDIA's GPU Operator, which supplies the label and the runtime class.

# Without workers, the GPUs would wait for the tiler. With a shared tiling.store, they spread over the cluster.
tiling:
  workers:
    replicas: 3
    besideTiler: true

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
