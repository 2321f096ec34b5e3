# What every object's name begins with, in at most 28 characters. By default it comes from the release's name.
fullnameOverride: ""

image:
  # Images are <repository>/halo, /tiling, /inference-cpu and /inference-cuda. `make images` builds them.
  repository: halolith
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

security:
  tls:
    enabled: true
    # A Secret with tls.crt, tls.key and ca.crt. The certificate must name each Service as <name>.<namespace>.svc,
    # and serve for clients too. Left empty, the chart makes one, and keeps it across upgrades.
    secretName: ""
    # Callers need a certificate from the same authority.
    mutual: false
  token:
    enabled: true
    # A Secret whose key `token` holds one token a line. Left empty, the chart makes one, and keeps it.
    secretName: ""
  # Must be true to run without TLS, or with neither tokens nor mutual TLS.
  insecure: false

limits:
  uploadMb: 1024
  unpackedMb: 4096
  windowPx: 8192
  iterations: 20000
  tiles: 4000000
  shapes: 1000000000
  queuedJobs: 64

# How long the tiles under way get to finish when a pod is stopped.
graceSeconds: 120

serviceAccount:
  # For a cloud's identity, such as eks.amazonaws.com/role-arn or iam.gke.io/gcp-service-account.
  annotations: {}

# These eight are for all pods. Each may also stand under halo, tiling, tiling.workers, modelDefaults or a model. There
# the first four add to what stands here, and the others replace it.
podLabels: {}
podAnnotations: {}
extraEnv: []
extraEnvFrom: []
affinity: {}
priorityClassName: ""
# Left empty, these meet the restricted profile, as user 10001 under a read-only root. What you give replaces the whole.
# Where the cluster assigns the user, as OpenShift does, give {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}.
podSecurityContext: {}
securityContext: {}

# Here and below, a limit on cores that is lower than the request is raised to it.
halo:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {cpu: "1", memory: 256Mi}
  # As in modelDefaults. tiling.workers takes this too.
  rollingUpdate: {}
  nodeSelector: {}
  tolerations: []

# There is one tiler: it owns the job folder.
tiling:
  keepDays: 7
  # How long a job waits for a lost inference server before it fails.
  patienceSeconds: 900
  service:
    type: ClusterIP
    annotations: {}
  store:
    # An s3:// URL to use in place of a volume, and a Secret of the AWS_ variables that open it.
    url: ""
    envSecretName: ""
    existingClaim: ""
    storageClassName: ""
    size: 50Gi
  # Stateless pods that rasterise, stitch, trace and verify in the tiler's place. They share its job folder, so they need
  # store.url, or a store.existingClaim that is ReadWriteMany. Each uses all the cores that it is given.
  workers:
    replicas: 0
    # With neither, keep them and the tiler on one node, where they can mount its own volume.
    besideTiler: false
    resources:
      requests: {cpu: "4", memory: 4Gi}
      limits: {cpu: "4", memory: 6Gi}
    nodeSelector: {}
    tolerations: []
  resources:
    requests: {cpu: "1", memory: 2Gi}
    limits: {cpu: "4", memory: 4Gi}
  nodeSelector: {}
  tolerations: []

# Each entry gets its own Deployment and headless Service. It may set any key of modelDefaults.
models:
  - name: multiscale-ilt

modelDefaults:
  # A whole image reference, for a model from your own package.
  image: ""
  replicas: 1
  # 0 or 1. A server uses one GPU: add replicas for more.
  gpus: 0
  # Tiles solved at once, and together; 0 leaves each to the server.
  workers: 0
  batchSize: 0
  resources:
    requests: {cpu: "2", memory: 2Gi}
    limits: {cpu: "2", memory: 3Gi}
  nodeSelector: {}
  tolerations: []
  runtimeClassName: ""
  # A Deployment's maxUnavailable and maxSurge. Left empty, an old pod serves until its successor is ready, so an upgrade
  # needs room for one more. A pod that holds a GPU, a weightsClaim or a place beside the tiler is stopped first.
  rollingUpdate: {}
  # A claim that holds weights for neural-ilt.
  weightsClaim: ""
  autoscaling:
    enabled: false
    minReplicas: 1
    maxReplicas: 8
    targetCpuPercent: 70
    # HorizontalPodAutoscaler metrics, to use in place of the CPU's.
    metrics: []

networkPolicy:
  enabled: true
  # Who may call the tiler, and who may read metrics. By default, pods of this namespace.
  clients:
    - podSelector: {}
  monitors:
    - podSelector: {}

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

batch:
  # Users, groups or service accounts that may run `halolith batch` in this namespace.
  subjects: []
