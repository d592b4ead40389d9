image:
  # The image built from deploy/Dockerfile.
  repository: caei
  # Empty for the chart's appVersion.
  tag: ""
  # Always, IfNotPresent or Never.
  pullPolicy: IfNotPresent
# Secrets for a private registry, as in a pod.
imagePullSecrets: []
# One leads; the others keep warm caches.
replicas: 2
# The controller's settings. The chart sets `lease`. A change restarts the pods.
config: {}
gating:
  # auto, policy, webhook or none. `auto` takes the policy where the cluster serves it.
  mode: auto
  # Never gated, whatever their labels. The release's own namespace is added.
  excludedNamespaces: [kube-system, kube-public, kube-node-lease]
  # Whether to stop users from removing the gate, setting nodeName or forging annotations.
  enforce: true
  webhook:
    # While the webhook is down: Fail refuses batch pods in managed namespaces, Ignore lets them by.
    failurePolicy: Fail
    # For a webhook that runs outside the cluster. Empty for the chart's Service.
    url: ""
    # Where its pods listen. A private GKE cluster's control plane reaches only 10250 by default.
    port: 9443
    # Whether cert-manager issues its certificate. Otherwise each `helm template` makes a new one.
    certManager: false
    # Or a Secret of your own, with tls.crt and tls.key for the Service's name.
    existingSecret: ""
    # With `existingSecret`: the CA that signed it, as PEM.
    caBundle: ""
# Whether `helm uninstall` runs a Job that ungates every waiting pod.
releaseOnUninstall: true
# Of each controller pod.
resources: {requests: {cpu: 250m, memory: 256Mi}, limits: {memory: 1Gi}}
# As in a pod.
nodeSelector: {}
# As in a pod.
tolerations: []
# As in a pod.
priorityClassName: ""
# Added to each pod.
podAnnotations: {}
serviceMonitor:
  # Needs the Prometheus operator.
  enabled: false
  # Those that your Prometheus selects.
  labels: {}
prometheusRule:
  # The alerts. Needs the Prometheus operator.
  enabled: false
  # Those that your Prometheus selects.
  labels: {}
  # Where your on-call staff can open docs/runbook.md. Each alert's `runbook_url` points there.
  runbookUrl: docs/runbook.md
dashboard:
  # A ConfigMap for Grafana's sidecar.
  enabled: false
  # Those that the sidecar selects.
  labels: {grafana_dashboard: "1"}
