# One image serves the operator and the sidecars. Build it from the Dockerfile; see docs/install.md.
image:
  # Required.
  repository: ''
  # Empty means the chart's appVersion.
  tag: ''
  # Such as sha256:…; takes the place of the tag.
  digest: ''
  pullPolicy: IfNotPresent
# For the operator's pods. A labelled pod pulls the sidecar with its own secrets.
imagePullSecrets: []
# The name of the chart's objects. Empty means the release's name.
fullnameOverride: ''

# The template's output ChartValues has these.
aws:
  # Empty means the AWS_REGION that EKS gives the pod.
  region: ''
  # Starts every generated store name. Must equal the template's StorePrefix.
  namePrefix: tallylock-
  # The template's outputs CountFunction and RedriveFunction. Locks alone need neither.
  countFunction: ''
  redriveFunction: ''

# Goes into generated store names and ownership tags. Empty means the UID of kube-system.
# Set it at the first install if a rebuilt cluster should find its old stores.
clusterId: ''
# NAMESPACE:STORENAME pairs, each of which lets a namespace adopt or share a store that belongs
# to another. Either side may be *.
allowStores: []
# How often every object is checked for drift, and unfinished counter entries are swept.
resync: 5m
sweepInterval: 10s
# How long the standby waits for a silent leader.
leaseDuration: 15s
logLevel: info

replicas: 2
# Made only when there is more than one replica.
podDisruptionBudget:
  enabled: true
serviceAccount:
  create: true
  # Empty means the name of the chart's objects.
  name: ''
  # For IAM roles for service accounts: eks.amazonaws.com/role-arn.
  annotations: {}
resources:
  requests: { cpu: 50m, memory: 192Mi }
  limits: { memory: 512Mi }
# More of the operator's environment, as in a container's `env`.
extraEnv: []
podAnnotations: {}
podLabels: {}
priorityClassName: ''
nodeSelector: {}
tolerations: []
affinity: {}

# The container that labelled pods are given.
sidecar:
  resources:
    requests: { cpu: 50m, memory: 136Mi }
    # --max-streams follows this; see docs/pods.md.
    limits: { memory: 512Mi }
  # Names and values, such as TALLYLOCK_LOG_LEVEL: debug.
  env: {}

webhook:
  # Fail refuses labelled pods while no operator answers. Ignore starts them without a sidecar,
  # unless they ask for a hold.
  failurePolicy: Fail
  timeoutSeconds: 10
  # Off, the operator issues and rotates the webhook's certificate itself.
  certManager:
    enabled: false
    # Empty means a self-signed Issuer, which the chart creates.
    issuerRef: {}

crds:
  # They are upgraded with the chart, and survive its removal.
  install: true

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

# A PrometheusRule with the rules in files/alerts.yaml. Needs serviceMonitor, or scraping of your own.
alerts:
  enabled: false
  labels: {}

# A ConfigMap with files/dashboard.json, labelled for Grafana's dashboard loader.
dashboard:
  enabled: false
  labels: { grafana_dashboard: '1' }

# Lets only the webhook and admin ports of the operator be reached.
networkPolicy:
  enabled: false
  # Peers, as in a NetworkPolicy's `from`. Empty means anyone.
  webhookFrom: []
  metricsFrom: []
