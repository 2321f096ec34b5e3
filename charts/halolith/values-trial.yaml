# A trial cluster of 2 CPUs and 4 GiB, such as minikube's or kind's, for small layouts.
# The requests leave one CPU to Kubernetes itself. The limits, with those of `helm test`, fit a quota of that size.
halo:
  replicas: 1
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {cpu: 250m, memory: 256Mi}
  rollingUpdate: {maxUnavailable: 1, maxSurge: 0}

tiling:
  store:
    size: 5Gi
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {cpu: 500m, memory: 1536Mi}

modelDefaults:
  resources:
    requests: {cpu: 500m, memory: 768Mi}
    limits: {cpu: "1", memory: 1536Mi}
  rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
